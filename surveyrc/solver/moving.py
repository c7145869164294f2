"""Many fits at once of a model whose matrix moves in any way with the calibration, as a spline's does.

Each replicate works on its own `Frames`. It starts from the linearised shift, and quasi-Newton steps finish
it. One that moves far or settles slowly is left to the plain solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from surveyrc.arrays import Floats, GroupSum, Ints, times
from surveyrc.linear_algebra import CrossProducts, inverses
from surveyrc.parallel import blocks
from surveyrc.solver.anderson import Anderson
from surveyrc.solver.batch import FARTHEST_SHIFT, LEAST_CURVATURE, MOST_PASSES, PredictorChange
from surveyrc.solver.frames import Frames, Framing
from surveyrc.solver.likelihood import Likelihood, single_rounding
from surveyrc.solver.solution import LikelihoodSolution

_ROWS_AT_ONCE = 200_000  # of all the replicates that are solved together
_VALUES_AT_ONCE = 4_000_000
_LEFT_OF_A_LAG = 0.1
_LEAST_RATE = 0.4  # at which the next steps are taken to shrink


class Equations(Protocol):
    """Those of a few replicates. Some also have an unknown for each row, their `state`."""

    @property
    def frames(self) -> Frames: ...

    def of(self, some: Ints) -> "Equations": ...

    def scores(self, weights: Floats, points: Floats, state: Floats) -> tuple[Floats, Floats]:
        """The scores once the state has caught up with the points, and how far it lags."""


@dataclass(frozen=True, eq=False)
class RowState:
    """Each row's unknown at the full-sample fit, and its derivative in each coordinate."""

    fitted: Floats
    slopes: Floats


class MovingBatch:
    """`coefficients`, the information's `inverse` and each row's `scores` are the full sample's.

    The `plain` model's information shows how each replicate's differs. `tolerance` is in standard errors.
    """

    def __init__(
        self,
        framing: Framing,
        coefficients: Floats,
        inverse: Floats,
        scores: Floats,
        plain: LikelihoodSolution,
        cell: Ints,
        tolerance: float,
        state: RowState | None = None,
    ) -> None:
        self._framing, self._cell, self._tolerance = framing, cell, tolerance
        self._state = state or RowState(np.zeros(0), np.zeros((len(coefficients), 0)))
        to_basis = np.linalg.inv(framing.to_params)
        self._start = to_basis @ coefficients
        self._root = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(to_basis @ inverse @ to_basis.T))).T
        shape = plain.likelihood.expansion(plain.maximum.eta, framing.weights, framing.basis)
        whitening = np.linalg.inv(np.linalg.cholesky((shape.centred.T * shape.curvature) @ shape.centred))
        self._information = CrossProducts(shape.centred @ whitening.T, shape.curvature, cell)
        self._loses_rank = plain.rank_check(cell)
        self._predictor_change = PredictorChange(shape.centred, shape.curvature != 0, 1.0)
        self._scores, shifts = GroupSum(cell)(scores @ framing.to_params), scores @ (to_basis @ inverse).T
        self._errors = np.linalg.norm(scores @ inverse, axis=0)
        self._spread = float(np.linalg.norm(shifts)) / len(coefficients) ** 0.5
        self._rounding = single_rounding(shifts, np.ones(len(shifts)))

    @np.errstate(all="ignore")
    def solve(self, factors: Floats, equations_of: Callable[[Ints, Any], Equations], size: int) -> Floats:
        """Each replicate's coefficients, or NaN if it is left to the plain solver.

        `equations_of` takes some replicates and the least precision that will do. Each holds `size` numbers.
        """
        framing = self._framing
        inverse, unsettled = inverses(self._information(factors), LEAST_CURVATURE)
        inverse = self._root @ inverse @ self._root.T
        scores = factors @ self._scores
        linearised = scores @ self._root @ self._root.T
        spreads = np.sqrt(np.mean((linearised @ framing.to_params.T) ** 2, axis=0))
        errors = np.maximum(spreads, 1e-3 * self._errors)
        allowed = self._tolerance * np.linalg.norm(linearised) / len(factors) ** 0.5
        precision = np.float32 if self._rounding < allowed else np.float64
        found, starts = np.full(scores.shape, np.nan), self._start + times(inverse, scores)
        usable = np.flatnonzero(~(unsettled | self._loses_rank(factors)))
        for block in blocks(
            len(usable), max(1, min(_ROWS_AT_ONCE // len(self._cell), _VALUES_AT_ONCE // size))
        ):
            some = usable[block]
            equations = equations_of(some, precision)
            weights = factors[some].take(self._cell, axis=1) * framing.weights
            points = self._solved(equations, weights, starts[some], inverse[some], errors)
            found[some] = framing.coefficients(equations.frames, points)
        return found

    def _solved(
        self, equations: Equations, weights: Floats, starts: Floats, inverse: Floats, errors: Floats
    ) -> Floats:
        framing, precision = self._framing, equations.frames.own.dtype
        state = (self._state.fitted + (starts - self._start) @ self._state.slopes).astype(precision)
        slopes = self._state.slopes.astype(precision)
        shares = np.sqrt(np.abs(framing.weights[: state.shape[1]])).astype(precision)
        points = framing.nearest(equations.frames, starts)
        origins = self._start + points - starts
        active, mixer, earlier_size = np.arange(len(points)), Anderson(), np.zeros(len(points))
        # A lag moves no coordinate by more than its own root mean square.
        typical = self._spread * np.median(errors / self._errors)
        for _ in range(MOST_PASSES):
            scores, lag = equations.scores(weights, points[active], state)
            step = times(inverse, scores)
            state = state + lag
            state += step.astype(precision) @ slopes
            lag = lag * shares
            points[active], state = mixer.mixed([points[active] + step, state], [step, lag])
            size = np.max(np.abs(step @ framing.to_params.T) / errors, axis=1)
            size = np.maximum(size, _LEFT_OF_A_LAG * np.sqrt(np.vecdot(lag, lag)) / typical)
            # The steps shrink at least geometrically, and the last two tell how fast.
            left = size * np.clip(3 * size / np.maximum(earlier_size, 1e-300), _LEAST_RATE, 2.0)
            astray = ~(self._predictor_change(points[active] - origins[active]) < FARTHEST_SHIFT)
            points[active[astray]] = np.nan
            going = np.flatnonzero(~astray & ~(left <= self._tolerance))
            if not len(going):
                return points
            if len(going) < len(active):
                equations = equations.of(going)
                weights, inverse, state = weights[going], inverse[going], state[going]
                mixer.keep(going)
            active, earlier_size = active[going], size[going]
        points[active] = np.nan
        return points


@dataclass(frozen=True, eq=False)
class PlainEquations:
    """An outcome model's own, with the calibrated values in its matrix."""

    likelihood: Likelihood
    framing: Framing
    frames: Frames

    def of(self, some: Ints) -> "PlainEquations":
        return PlainEquations(self.likelihood, self.framing, self.frames.of(some))

    def scores(self, weights: Floats, points: Floats, state: Floats) -> tuple[Floats, Floats]:
        gradients = self.likelihood.gradients(self.framing.predictors(self.frames, points), weights)
        return self.framing.scores(self.frames, gradients), state
