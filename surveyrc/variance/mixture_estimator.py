"""A distribution's statistics as an estimator, which any variance method treats like a model's."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
from scipy.linalg import block_diag

from surveyrc import options
from surveyrc.arrays import Floats, Ints, correlations, group_totals, union
from surveyrc.caching import cached_property
from surveyrc.calibration.marginal import Marginal
from surveyrc.calibration.parameters import Parameters
from surveyrc.calibration.sources.source import Source
from surveyrc.design.design import public_design
from surveyrc.design.replicates import Replicates
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.estimation.mixture import Integrals, Mixture
from surveyrc.estimation.pipeline import Settings
from surveyrc.parallel import blocks, side_by_side
from surveyrc.variance.estimator import Estimator
from surveyrc.variance.imputation import Imputed

# In standard errors. A distribution of nodes rises in steps, which a long one averages.
_SMOOTH_STEP, _STEPPED_STEP = 0.05, 1.0
_DRAWS_AT_ONCE = 16


class MixtureEstimator(Estimator):
    """The calibration's equations, stacked with those of each group's `Mixture`. It has no outcome model."""

    def __init__(
        self,
        design: SurveyDesign,
        source: Source,
        mixtures: Sequence[Mixture],
        names: Sequence[str],
        settings: Settings,
    ) -> None:
        self.design, self._design, self._source = public_design(design), design, source
        self._mixtures, self._names, self._settings = mixtures, tuple(names), settings
        study = source.validation
        patterns = [(study.external, rows) for rows in (study.scope.rows, *study.patterns)] if study else []
        self._parameters, self._rows = Parameters(source.parts, patterns), source.target.rows
        self._fitted = self._marginal(source.estimate)

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @cached_property
    def estimate(self) -> Floats:
        return np.concatenate([mixture.estimate for mixture in self._mixtures])

    @property
    def calibrated(self) -> bool:
        return True

    @property
    def validation_rows(self) -> Ints:
        return self._parameters.cohort_rows

    @cached_property
    def seed(self) -> int:
        return options.seed_or_new(self._settings.seed)

    @property
    def used_seed(self) -> int | None:
        return vars(self).get("seed")

    def refit(self, replicates: Replicates, *, calibration: bool = True, outside: bool = False) -> Floats:
        parameters, group = self._parameters, replicates.group[self._rows]
        draws = parameters.replicated(replicates) if calibration else None
        if draws is not None and outside:
            draws = draws + parameters.outside_shifts(len(replicates), self.seed)

        def statistics(block: slice) -> Floats:
            factors = replicates.factors[block]
            pairs = zip([None] * len(factors) if draws is None else draws[block], factors, strict=True)
            return np.array([self._under(params, own[group]) for params, own in pairs])

        return np.vstack(self._settings.workers.map(statistics, replicates.blocks(8), "Replicates"))

    def linearised(self, *, calibration: bool = True) -> Floats:
        validation = self.validation_rows if calibration else self._rows[:0]
        rows = union(self._rows, validation)
        linearisation, places = self._design.linearisation(rows), np.searchsorted(rows, self._rows)
        cell, count, totals = linearisation.cell, linearisation.count, []
        # Each group is added up by itself, as rows by all the groups' statistics could fill the memory.
        for mixture in self._mixtures:
            own = cell[places[mixture.members]]
            totals += [group_totals(own, column, count) for column in mixture.influence().T]
        found = np.transpose(totals)
        if len(validation):
            own = cell[np.searchsorted(rows, validation)]
            moves = [group_totals(own, column, count) for column in self._parameters.cohort_influence().T]
            found = found + np.transpose(moves) @ self._sensitivity.T
        return linearisation.of_totals(found)

    def outside_covariance(self) -> Floats:
        covariance = self._parameters.outside_covariance()
        if not covariance.any():
            return np.zeros((len(self._names),) * 2)
        return self._sensitivity @ covariance @ self._sensitivity.T

    def impute(self, count: int, parametric: bool) -> tuple[Imputed, Counter[str]]:
        """The variance within an imputation, which comes from the predictors' spread, is the estimate's."""
        draws, redrawn = self._parameters.impute(count, self.seed, parametric)
        replicates, missing = self.design.replicates, np.zeros((count, len(self._names)), dtype=np.intp)
        if replicates is None:
            within = self.linearised(calibration=False)
        else:
            values = self.refit(replicates, calibration=False)
            within = replicates.covariance(values, self.estimate)
            missing += np.isnan(values).sum(axis=0) * np.isfinite(self.estimate)
        estimates = self._settings.workers.map(
            lambda block: np.array([self._under(params) for params in draws[block]]),
            blocks(count, _DRAWS_AT_ONCE),
            "Imputations",
        )
        return Imputed(
            np.vstack(estimates), np.broadcast_to(within, (count, *within.shape)), missing
        ), redrawn

    @cached_property
    def error_of_spread(self) -> float:
        """The relative standard error of the variance between people, were the rows independent."""
        changes = [np.diff([own.variance for own in self._around(axis)]) for axis in self._axes[0]]
        return float(np.linalg.norm(changes) / (2 * self._step * self._fitted.variance))

    def _marginal(self, params: Floats) -> Marginal:
        marginal = self._source.marginal(params)
        assert marginal is not None
        return marginal

    def _under(self, params: Floats | None, factors: Floats | None = None) -> Floats:
        if params is not None and not np.isfinite(params).all():
            return np.full(len(self._names), np.nan)
        values = np.concatenate(
            [
                mixture.under(integrals, None if factors is None else factors[mixture.members])
                for mixture, integrals in self._integrals(None if params is None else self._marginal(params))
            ]
        )
        return np.where(np.isfinite(values), values, np.nan)

    def _integrals(self, marginal: Marginal | None) -> Iterator[tuple[Mixture, Integrals]]:
        """Each group's, by default at the estimate. Those with the same cells share them."""
        for cells, mixtures in groupby(self._mixtures, lambda mixture: mixture.cells):
            integrals = cells.fitted if marginal is None else cells.under(marginal)
            yield from ((mixture, integrals) for mixture in mixtures)

    @property
    def _step(self) -> float:
        return _SMOOTH_STEP if self._fitted.is_smooth else _STEPPED_STEP

    def _around(self, axis: Floats) -> list[Marginal]:
        return [self._marginal(self._source.estimate + sign * self._step * axis) for sign in (1, -1)]

    @cached_property
    def _axes(self) -> tuple[Floats, Floats]:
        """The principal directions of the parameters' error, a standard error long, and their duals.

        Steps along these do not cross a bound that the estimate lies on, such as a correlation of one.
        """
        covariance = block_diag(*(part.influence.T @ part.influence for part in self._source.parts))
        spread = np.sqrt(np.diag(covariance))
        spread = np.where(spread > 0, spread, 1.0)
        sizes, vectors = np.linalg.eigh(correlations(covariance, spread))
        kept = sizes > 1e-12
        roots, vectors = np.sqrt(sizes[kept])[:, None], vectors.T[kept]
        return roots * vectors * spread, vectors / roots / spread

    @cached_property
    def _sensitivity(self) -> Floats:
        """The statistics' derivatives in the calibration's parameters."""
        axes, duals = self._axes

        def level(marginal: Marginal) -> Floats:
            return np.concatenate([mixture.level(own) for mixture, own in self._integrals(marginal)])

        changes = side_by_side(lambda axis: np.subtract(*map(level, self._around(axis))), list(axes))
        return np.asarray(np.reshape(changes, (len(axes), len(self._names))).T @ duals / (2 * self._step))
