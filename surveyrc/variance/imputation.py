"""Each imputation's estimates and their design covariance."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.design.linearisation import Linearisation
from surveyrc.errors import SpecificationError
from surveyrc.estimation.pipeline import Pipeline
from surveyrc.estimation.quantities import Quantities
from surveyrc.estimation.replication import Replication
from surveyrc.estimation.turning import Turning
from surveyrc.parallel import blocks
from surveyrc.solver.constrained import ConstrainedSandwich
from surveyrc.solver.solution import params_of

_MOST_COVARIANCE_ENTRIES = 50_000_000
_IMPUTATION_TOLERANCE = 1e-5  # of a thousandth of a standard error, as the weights do not vary


@dataclass(frozen=True, eq=False)
class Imputed:
    """Per imputation: the quantities, their covariance, and in how many replicates each was not estimable."""

    estimates: Floats
    within: Floats
    missing: Ints

    @classmethod
    def joined(cls, parts: list["Imputed"]) -> "Imputed":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in cls.__annotations__))


@dataclass(frozen=True, eq=False)
class LinearisedImputer:
    """`undrawn` are the parameters that imputations do not redraw. Their covariance counts as within."""

    quantities: Quantities
    linearisation: Linearisation
    batched: ConstrainedSandwich | None
    undrawn: Ints
    undrawn_covariance: Floats

    def __call__(self, draws: Floats) -> Imputed:
        fit = self._remapped if self.quantities.stage.aligned else self._refitted
        coefficients, covariances = fit(draws)
        by_coefficient, by_undrawn = self.quantities.slopes(coefficients, draws, self.undrawn)
        within = by_coefficient @ covariances @ by_coefficient.transpose(0, 2, 1)
        within += by_undrawn @ self.undrawn_covariance @ by_undrawn.transpose(0, 2, 1)
        estimates = self.quantities(coefficients, draws)
        return Imputed(estimates, within, np.zeros(estimates.shape, dtype=np.intp))

    def _remapped(self, draws: Floats) -> tuple[Floats, Floats]:
        stage = self.quantities.stage
        maps = stage.remapping(draws[:, None, :])(np.eye(len(stage.names)))
        covariances = maps.transpose(0, 2, 1) @ self.linearisation(stage.solution.influence()) @ maps
        return stage.remapping(draws)(stage.solution.params), covariances

    def _refitted(self, draws: Floats) -> tuple[Floats, Floats]:
        stage, width = self.quantities.stage, len(self.quantities.stage.names)
        coefficients, covariances = np.full((len(draws), width), np.nan), np.zeros((len(draws), width, width))
        if self.batched:
            coefficients, covariances = self.batched(stage.moves(draws))
        for index in np.flatnonzero(np.isnan(coefficients[:, 0])).tolist():
            if (solution := stage.refit(draws[index])) is not None:
                coefficients[index] = solution.params
                covariances[index] = self.linearisation(solution.influence())
        return coefficients, covariances


@dataclass(frozen=True, eq=False)
class ReplicatedImputer:
    """An aligned model gives its `fitted` replicates, and some others their `turning`.

    `undrawn_shifts` has one inner resample per random replicate. Other schemes may have too few replicates to
    average the resamples out, so they get the limit, from `undrawn_covariance`.
    """

    quantities: Quantities
    replication: Replication
    undrawn: Ints
    undrawn_covariance: Floats
    undrawn_shifts: Floats | None
    fitted: Floats | None
    turning: Turning | None

    def __call__(self, draws: Floats) -> Imputed:
        return Imputed.joined([self._one(params) for params in draws])

    def _one(self, params: Floats) -> Imputed:
        stage, replicates = self.quantities.stage, self.replication.replicates
        if self.fitted is not None:
            remap = stage.remapping(params)
            coefficients, replicated = remap(stage.solution.params), remap(self.fitted)
        else:
            solution = stage.refit(params)
            coefficients = stage.checked(params_of(solution, len(stage.names)))
            replicated = np.tile(coefficients, (len(replicates), 1))
            if solution is not None and not np.isnan(coefficients).all():
                if self.turning is None:
                    replicated = self.replication.in_one_task(solution)
                else:
                    replicated = solution.params + self.turning.deviations(params)
        estimate = self.quantities(coefficients, params)
        values = self.quantities(
            replicated, params if self.undrawn_shifts is None else params + self.undrawn_shifts
        )
        missing = np.isnan(values).sum(axis=0) * np.isfinite(estimate)
        within = replicates.covariance(values, estimate)
        if len(self.undrawn) and self.undrawn_shifts is None:
            by_undrawn = self.quantities.slopes(coefficients, params, self.undrawn)[1]
            within += by_undrawn @ self.undrawn_covariance @ by_undrawn.T
        return Imputed(estimate[None], within[None], missing[None])


def impute(pipeline: Pipeline, count: int, parametric: bool) -> tuple[Imputed, Counter[str]]:
    """Redraws the calibration's parameters `count` times, and refits the outcome model at each draw."""
    if count * len(pipeline.estimate) ** 2 > _MOST_COVARIANCE_ENTRIES:
        raise SpecificationError(
            f"{count:,} imputations of {len(pipeline.quantities.layout.names)} columns are past the limit of "
            f"{_MOST_COVARIANCE_ENTRIES:,} covariance entries. Use fewer imputations, or the sandwich method."
        )
    draws, redrawn = pipeline.parameters.impute(count, pipeline.seed, parametric)
    imputer, stage, workers = _imputer(pipeline, draws), pipeline.stage, pipeline.settings.workers
    size = count if stage.aligned else 1 if pipeline.design.replicates else 32
    tasks = [draws[block] for block in blocks(count, size)]
    workers = replace(workers, executor=None, progress=None) if stage.aligned else workers
    parts = workers.distribute(type(imputer).__call__, imputer, tasks, "Imputations")  # type: ignore[arg-type]
    return Imputed.joined(parts), redrawn


def _imputer(pipeline: Pipeline, draws: Floats) -> LinearisedImputer | ReplicatedImputer:
    stage, parameters, replicates = pipeline.stage, pipeline.parameters, pipeline.design.replicates
    undrawn = parameters.within, parameters.within_covariance()
    if replicates is None:
        linearisation = pipeline.design.linearisation(stage.rows)
        everyone = np.zeros(len(stage.rows), dtype=np.intp)
        constrained = None if stage.aligned else stage.constrained(everyone, _IMPUTATION_TOLERANCE)
        batched = None if constrained is None else ConstrainedSandwich(constrained, linearisation)
        return LinearisedImputer(pipeline.quantities, linearisation, batched, *undrawn)
    shifts = None
    if len(parameters.within) and replicates.seed is not None:
        # The scheme's scales suit its own deviations, so a bootstrap's must be resized to them.
        resize = np.sqrt(len(replicates) / (len(replicates) - 1) / replicates.scales.sum())
        shifts = parameters.within_shifts(len(replicates), pipeline.seed) * resize
    fitted = pipeline.replicated(replicates) if stage.aligned else None
    replication = pipeline.replication(replicates)
    turning = None if stage.aligned else Turning.of(stage, replication, draws, pipeline.settings.workers)
    return ReplicatedImputer(pipeline.quantities, replication, *undrawn, shifts, fitted, turning)
