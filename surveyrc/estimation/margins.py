"""Predictive margins (Graubard and Korn 1999): the weighted mean of what a model predicts for its own rows,
with one variable set to the same value in all of them:

    m(x) = sum_i w_i h(eta_i(x); b) / sum_i w_i

h is the inverse link, or for Cox's model exp(-H(t) exp(eta)), with the stratum's cumulative hazard H. An
exposure that is not the one set keeps each row's calibrated value.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from surveyrc.arrays import Floats, GroupSum, Mask
from surveyrc.caching import cached_property
from surveyrc.errors import SpecificationError
from surveyrc.estimation.margin_settings import Setting, settings_of
from surveyrc.estimation.model import Model
from surveyrc.estimation.proportional_hazards import risk_sets
from surveyrc.estimation.stage import CalibratedMatrix
from surveyrc.families.built_in import Cox, Generalised
from surveyrc.families.fitted_hazard import FittedHazard


@dataclass(frozen=True, eq=False)
class _Slopes:
    """Of one setting's margins (columns) in each row's linear predictor, as set and as observed, and in its
    log weight."""

    by_set: Floats
    by_observed: Floats | None
    by_weight: Floats


class _Means:
    """`measure` names the margin, and `upper` bounds it. `lower` is 0 or -inf."""

    def __init__(self, model: Model, family: Generalised) -> None:
        data, self._family = model.outcome.data, family
        # A mean count over each person's own follow-up would mean little, so it is per unit of the offset.
        rate = bool(model.formula.offsets) and family.link == "log"
        self.offset = np.zeros_like(data.offset) if rate else data.offset
        binary = bool(np.isin(data.y, (0, 1)).all()) and not rate
        self.measure = "rate" if rate else "prevalence" if binary else "mean"
        share = binary or (family.distribution == "binomial" and not rate)
        self.lower = 0.0 if share or family.distribution != "gaussian" or family.link == "log" else -np.inf
        self.upper = 1.0 if share else np.inf

    def values(self, etas: Sequence[Floats], observed: Floats, weights: Floats) -> Floats:
        return np.array([weights @ self._mean(eta)[0] for eta in etas])

    def slopes(self, etas: Sequence[Floats], observed: Floats, weights: Floats) -> Iterator[_Slopes]:
        for mean, slope in map(self._mean, etas):
            yield _Slopes((weights * slope)[:, None], None, (weights * (mean - weights @ mean))[:, None])

    def _mean(self, eta: Floats) -> tuple[Floats, Floats]:
        if self._family.link == "identity":
            return eta, np.ones_like(eta)
        if self._family.link == "logit":
            return (risk := expit(eta)), risk * (1 - risk)
        if self._family.link == "log":
            return (mean := np.exp(eta)), mean
        link = self._family.statsmodels.link
        return link.inverse(eta), link.inverse_deriv(eta)


class _Survival:
    measure, lower, upper = "survival", 0.0, 1.0

    def __init__(self, model: Model) -> None:
        data, times = model.outcome.data, np.array(model.requests.times)
        start, stop, event = data.y.T
        if np.ptp(np.maximum(start, -1e300)):
            raise SpecificationError(
                f"In {model.formula.response.text}, rows enter at different times, so they have no common "
                "start to survive from. For margins, use the time since entry, with one row for each person "
                "and the age at entry as a covariate."
            )
        self.offset, self._sets = data.offset, risk_sets(model)
        self._stratum = np.zeros(len(stop), dtype=np.intp) if data.strata is None else data.strata
        count, events = int(self._stratum.max()) + 1, self._sets.events
        ends = np.full(count, -np.inf)
        np.maximum.at(ends, self._stratum, stop)
        first, last = stop[event == 1].min(), ends.min()
        if times[0] < first or times[-1] > last:
            strata = " in the stratum that is followed for the shortest time" * (count > 1)
            raise SpecificationError(
                f"times must lie from the first event, at {first:.6g}, to the end of follow-up{strata}, at "
                f"{last:.6g}. They are in the units of {model.formula.response.text}."
            )
        self._reached = stop[events, None] <= times + 1e-9 * np.abs(times)
        self._of_events, self._of_rows = (
            GroupSum(self._stratum[events], count),
            GroupSum(self._stratum, count),
        )

    def values(self, etas: Sequence[Floats], observed: Floats, weights: Floats) -> Floats:
        hazard = FittedHazard(self._sets, observed, weights)
        return np.concatenate([weights @ np.exp(-risk * own) for risk, own in self._hazards(etas, hazard)])

    def slopes(self, etas: Sequence[Floats], observed: Floats, weights: Floats) -> Iterator[_Slopes]:
        hazard, column = FittedHazard(self._sets, observed, weights), weights[:, None]
        for risk, cumulative in self._hazards(etas, hazard):
            survival = np.exp(-risk * cumulative)
            by_hazard = -column * survival * risk
            by_jump = self._of_rows(by_hazard)[self._stratum[self._sets.events]] * self._reached
            by_observed, by_weight = hazard.slopes(by_jump)
            yield _Slopes(
                by_hazard * cumulative, by_observed, by_weight + column * (survival - weights @ survival)
            )

    def _hazards(self, etas: Sequence[Floats], hazard: FittedHazard) -> Iterator[tuple[Floats, Floats]]:
        """Each row's relative risk, and its stratum's cumulative hazard at each time."""
        cumulative = self._of_events(hazard.jumps * self._reached)[self._stratum]
        for eta in etas:
            yield np.exp(np.minimum(eta - hazard.level, 300))[:, None], cumulative


class Margins:
    """The margins as a function of the coefficients, the calibration's parameters and the weights.

    They are in the order of the `settings`, and within each of the times.
    """

    def __init__(self, model: Model) -> None:
        family = model.outcome.family
        if not isinstance(family, Cox | Generalised):
            raise SpecificationError(
                f"margins needs a built-in family, since the model {family.name!r} makes no predictions."
            )
        self._model, self._matrix = model, model.matrix
        self.prediction = _Survival(model) if isinstance(family, Cox) else _Means(model, family)
        self.settings = settings_of(model)
        self.each = max(len(model.requests.times), 1)
        self._matrices = [
            CalibratedMatrix(s.base, model.columns.columns, self._matrix.exposures) for s in self.settings
        ]
        self._last: tuple[Floats, list[Floats], Floats] | None = None

    def __len__(self) -> int:
        return len(self.settings) * self.each

    def __call__(self, coefficients: Floats, params: Floats, factors: Floats | None = None) -> Floats:
        with np.errstate(all="ignore"):
            return self.prediction.values(*self._predictors(coefficients, params), self._shares(factors))

    def by_coefficient(self, coefficients: Floats, params: Floats) -> Floats:
        matrices, observed = self._at(params)
        return np.vstack(
            [
                own.by_set.T @ x + (0 if own.by_observed is None else own.by_observed.T @ observed)
                for x, own in zip(matrices, self._slopes(coefficients, params), strict=True)
            ]
        )

    def by_weight(self, coefficients: Floats, params: Floats) -> Floats:
        """A row for each analysed row, with the coefficients and the calibration held."""
        return np.hstack([own.by_weight for own in self._slopes(coefficients, params)])

    def by_param(self, coefficients: Floats, params: Floats) -> Floats:
        """At the fitted parameters, with the coefficients held."""
        columns, observed = self._model.columns.columns, self._matrix.slopes()
        found = np.zeros((len(self.settings), self.each, len(params)))
        parts = zip(found[..., : len(self._matrix.estimate)], self.settings, self._matrices, strict=True)
        for (total, setting, matrix), own in zip(parts, self._slopes(coefficients, params), strict=True):
            for index, slope in observed if matrix.base is self._matrix.base else matrix.slopes():
                if setting.fixed is None or columns[index].exposure != setting.variable:
                    total += coefficients[index] * own.by_set.T @ slope
            if own.by_observed is not None:
                total += sum(coefficients[index] * own.by_observed.T @ slope for index, slope in observed)
        return found.reshape(len(self), -1)

    def undetermined(self, open_: Mask) -> Mask:
        """The margins that depend on coefficients which have no finite estimate."""
        found = [
            bool((open_ & moved & setting.base.any(axis=0)).any() or (moved.any() and open_[moved].all()))
            for setting, moved in zip(self.settings, self._moved, strict=True)
        ]
        return np.repeat(found, self.each)

    def blurring(self, coefficients: Floats, params: Floats) -> Floats:
        """About how far each margin at a set exposure lies from the margin at that true exposure.

        The model is fitted on people whose true exposures scatter about their calibrated values, so its level
        is an average over that scatter. Where h curves, that is not h at the centre.
        """
        etas, observed = self._predictors(coefficients, params)
        calibrated, reaches = self._matrix.columns_at(params), []
        for setting, matrix in zip(self.settings, self._matrices, strict=True):
            spread = _unexplained_spread(setting)
            above, below = (self._filled(setting, matrix, calibrated, shift) for shift in (spread, -spread))
            reaches.append((above - below) @ coefficients / 2)
        with np.errstate(all="ignore"):
            above, below, centre = (
                self.prediction.values(
                    [eta + sign * reach for eta, reach in zip(etas, reaches, strict=True)],
                    observed,
                    self._shares(),
                )
                for sign in (1, -1, 0)
            )
        return (above + below) / 2 - centre

    @cached_property
    def _moved(self) -> list[Mask]:
        return [(setting.base != self._matrix.base).any(axis=0) for setting in self.settings]

    def _shares(self, factors: Floats | None = None) -> Floats:
        weights = self._model.outcome.weights * (1 if factors is None else factors)
        return np.asarray(weights / weights.sum())

    def _slopes(self, coefficients: Floats, params: Floats) -> Iterator[_Slopes]:
        return self.prediction.slopes(*self._predictors(coefficients, params), self._shares())

    def _predictors(self, coefficients: Floats, params: Floats) -> tuple[list[Floats], Floats]:
        (matrices, observed), offset = self._at(params), self.prediction.offset
        return [x @ coefficients + offset for x in matrices], observed @ coefficients + offset

    def _at(self, params: Floats) -> tuple[list[Floats], Floats]:
        """Each setting's matrix, and the observed one. Replicates often share their parameters."""
        if self._last is None or not np.array_equal(self._last[0], params):
            calibrated = self._matrix.columns_at(params)
            pairs = zip(self.settings, self._matrices, strict=True)
            self._last = (
                params,
                [self._filled(*pair, calibrated) for pair in pairs],
                self._matrix.filled(calibrated),
            )
        return self._last[1:]

    def _filled(
        self, setting: Setting, matrix: CalibratedMatrix, calibrated: Sequence[Floats], shift: float = 0.0
    ) -> Floats:
        pairs = zip(matrix.exposures, calibrated, strict=True)
        return matrix.filled([setting.columns(exposure, own, shift) for exposure, own in pairs])


def _unexplained_spread(setting: Setting) -> float:
    """The SD of the true exposure about its calibrated value. Without repeats, an upper bound on it."""
    if setting.fixed is None:
        return 0.0
    source = setting.fixed[0].source
    law = source.fitted
    if law.variances is None:
        return 0.0 if source.regression is None else float(np.sqrt(source.regression.estimate[-1]))
    if law.probabilities is None:
        return float(np.sqrt(np.mean(law.variances)))
    squares = (law.means - law.mean[:, None]) ** 2 + law.variances
    return float(np.sqrt(np.sum(squares * law.probabilities, axis=1).mean()))
