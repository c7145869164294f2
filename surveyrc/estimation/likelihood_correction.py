"""`correction = "likelihood"`: the last stage without calibration's approximation.

Regression calibration puts E(X | X*, Z) inside the outcome model. Here the model's likelihood is averaged
over the distribution of X given X* and Z instead, whose parameters are still estimated first.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.caching import cached_property
from surveyrc.calibration.distribution import normal_nodes
from surveyrc.calibration.exposure import Exposure
from surveyrc.calibration.specification import Specification
from surveyrc.calibration.splines import spline_basis
from surveyrc.design.people import People
from surveyrc.errors import EstimationError, SpecificationError
from surveyrc.estimation.stage import CalibratedMatrix, Refitter, Stage
from surveyrc.families.baseline import BaselineHazard
from surveyrc.families.cox import RiskSets
from surveyrc.linear_algebra import inverses
from surveyrc.solver.batch import FARTHEST_SHIFT
from surveyrc.solver.integrated import IntegratedModel, Linearised, Nodes, Point, maximise_integrated
from surveyrc.solver.integrated_batch import IntegratedBatch
from surveyrc.solver.outcome_model import OutcomeModel
from surveyrc.solver.solution import LikelihoodSolution, params_of

CORRECTIONS = ("calibration", "likelihood")
_OPTION = 'correction = "likelihood"'
_FEWEST_NODES, _MOST_NODES = 7, 60
_FULL_TOLERANCE = 1e-10
_REFIT_TOLERANCE = 3e-6  # of the last step, in the linear predictor; what is left is far less


def for_likelihood(family: OutcomeModel, calibrations: Sequence[Specification]) -> list[Specification]:
    """The calibrations as the correction needs them, if it applies."""
    if family.name not in ("logistic", "cox"):
        raise SpecificationError(
            f"{_OPTION} is for logistic and Cox models. With a linear or Poisson model regression "
            "calibration needs no such correction. Remove it."
        )
    if len(calibrations) != 1:
        raise SpecificationError(
            f"{_OPTION} needs exactly one calibrated exposure, since it does not know how several vary "
            "together about their calibrated values. Remove it."
        )
    return [replace(calibration, needs_spread=True) for calibration in calibrations]


@dataclass(frozen=True, eq=False)
class IntegratedSolution:
    """The maximum at calibration parameters `at`. `plain` gives it a start, and its finite directions."""

    model: IntegratedModel
    matrix: CalibratedMatrix
    node_count: int
    plain: LikelihoodSolution
    at: Floats
    nodes: Nodes
    weights: Floats
    point: Point

    @classmethod
    def fit(
        cls,
        model: IntegratedModel,
        matrix: CalibratedMatrix,
        count: int,
        plain: LikelihoodSolution,
        at: Floats,
    ) -> Self | None:
        eta = model.offset + plain.data.x @ (coefficients := plain.span.back @ plain.maximum.point)
        start = Point(coefficients, eta[: len(eta) if model.baseline else 0])
        nodes, weights = _nodes(matrix.exposures[0], at, count), plain.weights / plain.weights.sum()
        found = maximise_integrated(model, nodes, weights, start, _directions(plain), _FULL_TOLERANCE)
        return None if found is None else cls(model, matrix, count, plain, at, nodes, weights, found)

    @property
    def params(self) -> Floats:
        return np.where(np.isnan(self.plain.params), np.nan, self.point.coefficients)

    @property
    def spread(self) -> float:
        """The largest standard deviation that the unknown exposure gives a row's linear predictor."""
        eta, shares = (
            self.model.predictors(self.nodes, self.point.coefficients),
            np.exp(self.nodes.log_probabilities),
        )
        return float(np.sqrt(np.sum(shares * (eta - np.sum(shares * eta, axis=0)) ** 2, axis=0).max()))

    def influence(self, observed: bool = False) -> Floats:
        return self._local.scores @ self._local.inverse

    def response(self, changes: Sequence[tuple[int, Floats]]) -> Floats:
        """By central differences, since the nodes' spread moves too and `changes` tell only their mean's."""
        exposure = self.matrix.exposures[0]

        def score(params: Floats) -> Floats:
            at = self.model.posterior(_nodes(exposure, params, self.node_count), self.weights, self.point)
            return self._local.score(at, self.weights, self.point.log_risks)

        slopes = [
            (score(self.at + step) - score(self.at - step)) / (2 * step.sum()) for step in exposure.steps
        ]
        return np.asarray(self._local.inverse @ np.transpose(slopes))

    def refit(self, x: Floats | None = None, factors: Floats | None = None) -> Self | None:
        assert x is None, "the matrix alone does not give the exposure's distribution"
        return self.recalibrated(self.at, factors)

    def recalibrated(self, params: Floats, factors: Floats | None) -> Self | None:
        """Quick steps from this fit, unless they fail or the weights may leave a coefficient open."""
        weights = self.weights if factors is None else self.weights * factors
        if not (weights.sum() > 0 and np.isfinite(params).all()):
            return None
        weights = weights / weights.sum()
        nodes = self.nodes if params is self.at else _nodes(self.matrix.exposures[0], params, self.node_count)
        basis = self.plain.basis
        if factors is None or not inverses(((basis.T * weights) @ basis)[None], 1e-3)[1][0]:
            start, directions = self._start(params), _directions(self.plain)
            found = maximise_integrated(
                self.model, nodes, weights, start, directions, _REFIT_TOLERANCE, self._local
            )
            if found is not None and self._is_near(found.coefficients - start.coefficients):
                return replace(self, at=params, nodes=nodes, weights=weights, point=found)
        plain = self.plain.refit(self.matrix.at(params), weights / self.plain.weights)
        return (
            self.fit(self.model, self.matrix, self.node_count, plain, params)
            if isinstance(plain, LikelihoodSolution)
            else None
        )

    def replicator(self, cell: Ints, tolerance: float) -> Callable[[Floats], Floats]:
        batch, size = self.batch(cell, tolerance), len(self.params)

        def replicate(factors: Floats) -> Floats:
            found = batch.solve(factors) if batch else np.full((len(factors), size), np.nan)
            for index in np.flatnonzero(np.isnan(found).any(axis=1)):
                found[index] = params_of(self.refit(factors=factors[index, cell]), size)
            return found

        return replicate

    def batch(self, cell: Ints, tolerance: float) -> IntegratedBatch | None:
        """None unless every coefficient is well determined."""
        if _directions(self.plain).shape[1] < len(self.params) or np.isnan(self._local.inverse).any():
            return None
        fitted = self.model, self.nodes, self.weights, self.point, self._local, self.plain
        with suppress(np.linalg.LinAlgError):
            return IntegratedBatch(*fitted, cell, tolerance)
        return None

    def _is_near(self, change: Floats) -> bool:
        """Where a level separates, the quick steps come to rest far out, though there is no maximum."""
        moves = self.plain.likelihood.absorb(self.plain.data.x @ change[:, None], self.weights)
        return bool(np.abs(moves).max() < FARTHEST_SHIFT)

    def _start(self, params: Floats) -> Point:
        """The coefficients that keep the mean linear predictor nearest to this fit's."""
        if params is self.at:
            return self.point
        absorb, weights = self.plain.likelihood.absorb, self.weights
        x, back, eta = self.matrix.at(params), _directions(self.plain), self._mean_predictor
        basis, gap = absorb(x, weights) @ back, eta - x @ self.point.coefficients
        change = back @ np.linalg.lstsq((basis.T * weights) @ basis, (weights * gap) @ basis, rcond=1e-10)[0]
        return Point(
            self.point.coefficients + change,
            self.point.log_risks + (x @ change - gap)[: len(self.point.log_risks)],
        )

    @cached_property
    def _mean_predictor(self) -> Floats:
        return self.matrix.at(self.at) @ self.point.coefficients

    @cached_property
    def _local(self) -> Linearised:
        at = self.model.posterior(self.nodes, self.weights, self.point)
        return Linearised(self.model, at, self.weights, _directions(self.plain))


class IntegratedStage(Stage):
    """sum_i w_i E(U(Y_i, X, Z_i; b) | Y_i, X*_i, Z_i; a, b) = 0, in place of U at E(X | X*, Z)."""

    solution: IntegratedSolution

    def refit(self, params: Floats, factors: Floats | None = None) -> IntegratedSolution | None:
        return self.solution.recalibrated(params[: len(self.matrix.estimate)], factors)

    def constrained(self, cell: Ints, tolerance: float) -> None:
        return None

    def refitter(self, cell: Ints, tolerance: float) -> Refitter | None:
        if (batch := self.solution.batch(cell, tolerance)) is None:
            return None
        exposure, count = self.matrix.exposures[0], self.solution.node_count

        def refit(params: Floats, factors: Floats) -> Floats:
            known = np.isfinite(params).all(axis=1, keepdims=True)
            own = np.where(known, params[:, : len(exposure.estimate)], exposure.estimate)
            return np.where(
                known, batch.solve(factors, lambda index: _nodes(exposure, own[index], count)), np.nan
            )

        return refit


def check_one_row_each(people: People, stage: Stage) -> None:
    if people.count(stage.rows) < len(stage.rows):
        raise SpecificationError(
            f"{_OPTION} integrates each row over its own exposure, but a person's rows share one. Remove it, "
            "or use data with one row a person."
        )


def integrated_stage(stage: Stage, ties: str | None) -> IntegratedStage:
    """From the plain substitution's stage."""
    matrix, plain, exposure = stage.matrix, stage.solution, stage.matrix.exposures[0]
    assert isinstance(plain, LikelihoodSolution)
    if exposure.source.fitted.variances is None:
        raise SpecificationError(
            f"{_OPTION} needs the spread of {exposure.name} about its calibrated value, and so the "
            "reference's error. Give the calibration validation rows with a repeat, or error_variance."
        )
    data, parts = plain.data, matrix.parts
    model = IntegratedModel(matrix.base, parts, data.y, data.offset, None)
    if data.y.ndim > 1:
        strata = np.zeros(len(data.y), dtype=np.intp) if data.strata is None else data.strata
        # The baseline absorbs any constant, and this one keeps the risks near 1.
        offset = plain.maximum.eta - data.x @ (plain.span.back @ plain.maximum.point)
        model = IntegratedModel(
            matrix.base,
            parts,
            data.y[:, 2],
            offset,
            BaselineHazard(RiskSets(data.y, strata, ties == "efron")),
        )
    count, found = 0, None
    while count < (wanted := _node_count(found.spread if found else 0.0, exposure)):
        count, found = wanted, IntegratedSolution.fit(model, matrix, wanted, plain, matrix.estimate)
    if found is None or count == _MOST_NODES:
        raise EstimationError(
            f"With {_OPTION} the effect of {exposure.name} has no finite estimate: the association is "
            "stronger than an exposure that the calibration explains so little of could give. Check the "
            "reference's error and the calibration's covariates, or remove correction."
        )
    return IntegratedStage(stage.names, stage.rows, matrix, found, stage.projections)


def _node_count(spread: float, exposure: Exposure) -> int:
    """Enough for an error of about 1e-4 of the coefficient. A spline is less smooth than a line."""
    return min(_MOST_NODES, max(_FEWEST_NODES if exposure.knots is None else 40, math.ceil(3 + 12 * spread)))


def _nodes(exposure: Exposure, params: Floats, count: int) -> Nodes:
    given = exposure.source.distribution(params)
    if exposure.knots is None and given.probabilities is None and given.variances is not None:
        points, masses = normal_nodes(count if np.any(given.variances) else 1)
        deviations = np.outer(points, np.sqrt(given.variances))
        return Nodes(given.means[None], deviations[None], np.log(np.maximum(masses, 1e-300))[:, None])
    values, probabilities = given.nodes(count)
    functions = values[None]
    if exposure.knots is not None:
        functions = np.empty((len(exposure.knots) - 1, *values.shape))
        for node, line in enumerate(values):
            functions[:, node] = spline_basis(line, exposure.knots).T
    means = np.einsum("aki,ki->ai", functions, probabilities)
    functions -= means[:, None]
    return Nodes(means, functions, np.log(np.maximum(probabilities, 1e-300)))


def _directions(plain: LikelihoodSolution) -> Floats:
    return plain.span.back @ plain.maximum.identified
