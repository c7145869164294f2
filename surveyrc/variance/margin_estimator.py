"""Predictive margins as an estimator, which any variance method treats like the model's own."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from surveyrc.arrays import Floats
from surveyrc.caching import cached_property
from surveyrc.design.replicates import Replicates
from surveyrc.estimation.margins import Margins
from surveyrc.estimation.pipeline import Pipeline
from surveyrc.parallel import side_by_side
from surveyrc.solver.solution import LikelihoodSolution, Solution
from surveyrc.variance.estimator import Estimator
from surveyrc.variance.imputation import Imputed


class MarginEstimator(Estimator):
    """It takes the coefficients of each replicate and imputation from the `model`'s estimator."""

    def __init__(self, pipeline: Pipeline, model: Estimator, margins: Margins, names: Sequence[str]) -> None:
        super().__init__(pipeline)
        self._model, self._margins, self._names = model, margins, tuple(names)
        self._width, self._params = len(pipeline.stage.names), pipeline.parameters.estimate
        self.fitted = _at_limit(pipeline.stage.solution), self._params

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @cached_property
    def estimate(self) -> Floats:
        return self._values(self._pipeline.stage.solution.params, self._params)

    def refit(self, replicates: Replicates, *, calibration: bool = True, outside: bool = False) -> Floats:
        pipeline, count = self._pipeline, len(replicates)
        coefficients = self._model.refit(replicates, calibration=calibration, outside=outside)
        draws = np.broadcast_to(self._params, (count, len(self._params)))
        if calibration and self.calibrated:
            draws = pipeline.recalibrated(replicates, outside)
        group = replicates.group[pipeline.stage.rows]

        def margins(block: slice) -> Floats:
            each = zip(
                coefficients[block, : self._width], draws[block], replicates.factors[block], strict=True
            )
            return np.array([self._values(own, params, factors[group]) for own, params, factors in each])

        return np.vstack(side_by_side(margins, replicates.blocks(8)))

    def linearised(self, *, calibration: bool = True) -> Floats:
        stage, stacked = self._pipeline.stage, calibration and self.calibrated
        of_model = stage.solution.influence(observed=stacked) @ self._by_coefficient.T
        of_rows = self._margins.by_weight(*self.fitted)
        if stacked:
            rows, influence = self._pipeline.stacked(of_model + of_rows, self._sensitivity)
            return self._pipeline.design.linearisation(rows)(influence)
        linearisation = self._pipeline.design.linearisation(stage.rows)
        if self.calibrated or self._margins.prediction.measure == "survival":
            return linearisation(of_model + of_rows)
        # As in R's svypredmeans, where that applies. The parts are uncorrelated if the model holds.
        return linearisation(of_model) + linearisation(of_rows)

    def outside_covariance(self) -> Floats:
        covariance = self._pipeline.parameters.outside_covariance()
        if not covariance.any():
            return np.zeros((len(self.names),) * 2)
        return self._sensitivity @ covariance @ self._sensitivity.T

    def impute(self, count: int, parametric: bool) -> tuple[Imputed, Counter[str]]:
        """Within an imputation, the part of the variance that is not the coefficients' is the estimate's."""
        pipeline, width, replicates = self._pipeline, self._width, self.design.replicates
        model, redrawn = self._model.impute(count, parametric)
        draws = pipeline.parameters.impute(count, pipeline.seed, parametric)[0]
        pairs = list(zip(model.estimates[:, :width], draws, strict=True))
        missing = np.zeros((count, len(self.names)), dtype=np.intp)
        if replicates is None:
            whole, own = self.linearised(calibration=False), self._model.linearised(calibration=False)
        else:
            values = self.refit(replicates, calibration=False)
            whole = replicates.covariance(values, self.estimate)
            own = replicates.covariance(self._model.refit(replicates, calibration=False), pipeline.estimate)
            missing += np.isnan(values).sum(axis=0) * np.isfinite(self.estimate)
        within = np.tile(whole, (count, 1, 1))
        at_estimate = self._by_coefficient @ own[:width, :width] @ self._by_coefficient.T
        for index, (coefficients, params) in enumerate(pairs):
            if np.isfinite(coefficients).all() and np.isfinite(at_estimate).all():
                slopes = self._margins.by_coefficient(coefficients, params)
                within[index] += slopes @ model.within[index, :width, :width] @ slopes.T - at_estimate
        return Imputed(np.array([self._values(*pair) for pair in pairs]), within, missing), redrawn

    def _values(self, coefficients: Floats, params: Floats, factors: Floats | None = None) -> Floats:
        open_ = np.isnan(coefficients)
        if open_.all():
            return np.full(len(self.names), np.nan)
        if open_.any():
            coefficients = _at_limit(self._pipeline.stage.refit(params, factors), self._width)
        values = self._margins(coefficients, params, factors)
        return np.where(self._margins.undetermined(open_) | ~np.isfinite(values), np.nan, values)

    @cached_property
    def _by_coefficient(self) -> Floats:
        return self._margins.by_coefficient(*self.fitted)

    @cached_property
    def _sensitivity(self) -> Floats:
        through_model = self._by_coefficient @ self._pipeline.sensitivity[: self._width]
        return through_model + self._margins.by_param(*self.fitted)


def _at_limit(solution: Solution | None, width: int = 0) -> Floats:
    """The coefficients, with a separated level's so far out that its rows are predicted at their limit."""
    if isinstance(solution, LikelihoodSolution):
        return solution.span.back @ solution.maximum.point
    return np.full(width, np.nan) if solution is None else solution.params
