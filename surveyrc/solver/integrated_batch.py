"""The integrated likelihood's maximum under many replicates, each with its own nodes or all with the fit's.

A replicate works on an orthonormal basis of its own mean matrix, with the calibrated columns last. There its
coefficients and information are near the full sample's, however far its calibration has moved. It starts from
the linearised shift, and quasi-Newton steps finish it. For Cox's model each step also updates the rows' log R
less their mean linear predictor: their `excess`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surveyrc.arrays import Floats, GroupSum, Ints, times
from surveyrc.linear_algebra import CrossProducts, Span, inverses
from surveyrc.parallel import blocks
from surveyrc.solver.batch import FARTHEST_SHIFT, LEAST_CURVATURE, MOST_PASSES, PredictorChange
from surveyrc.solver.integrated import IntegratedModel, Linearised, Nodes, Point
from surveyrc.solver.likelihood import single_rounding
from surveyrc.solver.node_sums import NodeSums, StackedNodes
from surveyrc.solver.solution import LikelihoodSolution

_ROWS_AT_ONCE = 200_000  # of all the replicates that are solved together
_NODES_AT_ONCE = 4_000_000
_REMEMBERED_STEPS = 4
_LEFT_OF_A_LAG = 0.1
_LEAST_PIVOT = 1e-3  # of the fitted matrix's; below it, a moved matrix is all but collinear


@dataclass(frozen=True, eq=False)
class _Frames:
    """For each replicate, or one for all: its calibrated columns are `across @ fixed + triangle @ own`."""

    nodes: StackedNodes
    own: Floats
    across: Floats
    inverse: Floats  # of the triangle, NaN if that is all but singular
    overlaps: Floats  # of `own` with the full sample's

    def of(self, some: Ints) -> "_Frames":
        if len(self.own) in (1, len(some)):
            return self
        return _Frames(
            self.nodes.of(some), self.own[some], self.across[some], self.inverse[some], self.overlaps[some]
        )


class _Anderson:
    """Mixes each replicate's last few images so as to make their steps least (Walker and Ni 2011)."""

    def __init__(self) -> None:
        self._history: list[list[Floats]] = []

    def mixed(self, images: list[Floats], steps: list[Floats]) -> list[Floats]:
        self._history = [*self._history[-_REMEMBERED_STEPS:], [*images, *steps]]
        if len(self._history) == 1:
            return [image.copy() for image in images]
        gaps = [
            np.stack([earlier[index] - last for earlier in self._history[:-1]], axis=1)
            for index, last in enumerate(self._history[-1])
        ]
        pairs = list(zip(gaps[len(images) :], steps, strict=True))
        gram = np.nan_to_num(sum(np.vecdot(gap[:, None], gap[:, :, None]) for gap, _ in pairs))
        sizes = np.sqrt(np.diagonal(gram, axis1=1, axis2=2)) + 1e-150
        square = gram / (sizes[:, None] * sizes[:, :, None]) + 1e-6 * np.eye(sizes.shape[1])
        reach = sum(np.vecdot(gap, step[:, None]) for gap, step in pairs) / sizes
        shares = times(np.linalg.inv(square), reach) / sizes
        return [
            image - (shares[:, None].astype(gap.dtype) @ gap)[:, 0]
            for image, gap in zip(images, gaps, strict=False)
        ]

    def keep(self, some: Ints) -> None:
        self._history = [[part[some] for part in entry] for entry in self._history]


class IntegratedBatch:
    """`local` is at the full-sample maximum, `point`. `tolerance` is in standard errors."""

    def __init__(
        self,
        model: IntegratedModel,
        nodes: Nodes,
        weights: Floats,
        point: Point,
        local: Linearised,
        plain: LikelihoodSolution,
        cell: Ints,
        tolerance: float,
    ) -> None:
        self._model, self._nodes, self._cell, self._tolerance = model, nodes, cell, tolerance
        self._weights, self._absorb = weights, plain.likelihood.absorb
        self._others, self._calibrated = np.flatnonzero(model.parts < 0), np.flatnonzero(model.parts >= 0)
        self._multipliers = np.ascontiguousarray(model.base[:, self._calibrated].T)
        others = self._absorb(model.base[:, self._others], self._weights)
        self._back = Span(others, self._weights).back if len(self._others) else np.zeros((0, 0))
        self._fixed = self._back.T @ others.T
        self._least_pivots = np.zeros(len(self._calibrated))
        self._fitted = self._frames([nodes], np.float64, None)
        self._least_pivots = _LEAST_PIVOT / np.diag(self._fitted.inverse[0])
        rows = np.vstack([self._fixed, self._absorb(model.offset[:, None], weights).T]), self._multipliers
        self._by_precision = {
            np.dtype(kind): [part.astype(kind, copy=False) for part in rows] for kind in "fd"
        }

        basis = np.vstack([self._fixed, self._fitted.own[0]]).T
        self._to_params = self._coefficients(self._fitted, np.eye(len(model.parts))).T
        to_basis = np.linalg.inv(self._to_params)
        self._start = to_basis @ point.coefficients
        # Under `_root` the full sample's information is the identity, and the plain model's shape stands in.
        self._root = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(to_basis @ local.inverse @ to_basis.T))).T
        shape = plain.likelihood.expansion(plain.maximum.eta, self._weights, basis)
        whitening = np.linalg.inv(np.linalg.cholesky((shape.centred.T * shape.curvature) @ shape.centred))
        self._information = CrossProducts(shape.centred @ whitening.T, shape.curvature, cell)
        self._loses_rank = plain.rank_check(cell)
        self._predictor_change = PredictorChange(shape.centred, shape.curvature != 0, 1.0)
        shifts = local.scores @ (to_basis @ local.inverse).T
        self._scores = GroupSum(cell)(local.scores @ self._to_params)
        self._errors = np.linalg.norm(shifts @ self._to_params.T, axis=0)
        self._spread = float(np.linalg.norm(shifts)) / len(model.parts) ** 0.5
        self._rounding = 4 * single_rounding(shifts, np.ones(len(shifts)))
        self._excess = self._shares = np.zeros(0)
        self._excess_slopes = np.zeros((len(model.parts), 0))
        if model.baseline:
            self._shares = np.sqrt(np.abs(weights))
            x = model.base.copy()
            x[:, self._calibrated] *= self._fitted.nodes.means[0, model.parts[self._calibrated]].T
            absorbed, risks = x @ self._to_params - basis, np.exp(point.log_risks)
            counts = model.baseline.cumulative(self._weights, risks) * risks
            self._through_baseline = local.through_baseline @ self._to_params - absorbed * counts[:, None]
            self._excess = point.log_risks - model.offset - x @ point.coefficients
            self._excess_slopes = np.ascontiguousarray(((local.risk_slopes - x) @ self._to_params).T)

    @np.errstate(all="ignore")
    def solve(self, factors: Floats, nodes_of: Callable[[int], Nodes] | None = None) -> Floats:
        """Each replicate's coefficients, or NaN if it is left to the plain solver."""
        inverse, unsettled = inverses(self._information(factors), LEAST_CURVATURE)
        inverse = self._root @ inverse @ self._root.T
        scores = factors @ self._scores
        linearised = scores @ self._root @ self._root.T
        errors = np.maximum(
            np.sqrt(np.mean((linearised @ self._to_params.T) ** 2, axis=0)), 1e-3 * self._errors
        )
        allowed = self._tolerance * np.linalg.norm(linearised) / len(factors) ** 0.5
        precision = np.float32 if self._rounding < allowed else np.float64
        frames = self._fitted if nodes_of else self._frames([self._nodes], precision, None)
        found, starts = np.full(scores.shape, np.nan), self._start + times(inverse, scores)
        usable = np.flatnonzero(~(unsettled | self._loses_rank(factors)))
        together = min(_ROWS_AT_ONCE // len(self._cell), _NODES_AT_ONCE // self._nodes.size)
        for block in blocks(len(usable), max(together, 1)):
            some = usable[block]
            if nodes_of:
                frames = self._frames([nodes_of(index) for index in some], precision, self._fitted)
            weights = factors[some].take(self._cell, axis=1) * self._weights
            points = self._maximise(frames, weights, starts[some], inverse[some], errors)
            found[some] = self._coefficients(frames, points)
        return found

    def _maximise(
        self, frames: _Frames, weights: Floats, points: Floats, inverse: Floats, errors: Floats
    ) -> Floats:
        count, width, precision = len(self._others), points.shape[1], frames.own.dtype
        slopes, shares = self._excess_slopes.astype(precision), self._shares.astype(precision)
        excess = (self._excess + (points - self._start) @ self._excess_slopes).astype(precision)
        points[:, count:] = times(frames.overlaps, points[:, count:])
        origins = np.where(np.arange(width) < count, self._start, points)
        active, mixer, earlier_size = np.arange(len(points)), _Anderson(), np.zeros(len(points))
        # A lag in the excess moves no coordinate by more than its own root mean square.
        typical = self._spread * np.median(errors / self._errors)
        least_rate = 0.1 if self._model.baseline is None else 0.3
        for _ in range(MOST_PASSES):
            score, lag = self._score(frames, weights, points[active], excess)
            step = times(inverse, score)
            excess += lag
            excess += step.astype(precision) @ slopes
            lag *= shares
            points[active], excess = mixer.mixed([points[active] + step, excess], [step, lag])
            size = np.max(np.abs(step @ self._to_params.T) / errors, axis=1)
            size = np.maximum(size, _LEFT_OF_A_LAG * np.sqrt(np.vecdot(lag, lag)) / typical)
            # The steps shrink at least geometrically, and the last two tell how fast.
            left = size * np.clip(3 * size / np.maximum(earlier_size, 1e-300), least_rate, 2.0)
            astray = ~(self._predictor_change(points[active] - origins[active]) < FARTHEST_SHIFT)
            points[active[astray]] = np.nan
            going = np.flatnonzero(~astray & ~(left <= self._tolerance))
            if not len(going):
                return points
            if len(going) < len(active):
                frames, weights, inverse, excess = (
                    frames.of(going),
                    weights[going],
                    inverse[going],
                    excess[going],
                )
                mixer.keep(going)
            active, earlier_size = active[going], size[going]
        points[active] = np.nan
        return points

    def _score(
        self, frames: _Frames, weights: Floats, points: Floats, excess: Floats
    ) -> tuple[Floats, Floats]:
        """The score once the baseline has caught up with the rows' risks, and the excess's lag."""
        model, count, precision = self._model, len(self._others), frames.own.dtype
        fixed, multipliers = self._by_precision[precision]
        # The last of the fixed columns is the offset.
        eta = np.column_stack([points[:, :count], np.ones(len(points))]).astype(precision) @ fixed
        for index, coordinate in enumerate(points.T[count:].astype(precision)):
            eta += coordinate[:, None] * frames.own[:, index]
        own, parts = self._coefficients(frames, points)[:, self._calibrated], model.parts[self._calibrated]
        slopes = [
            np.dot((own * (parts == part)).astype(precision), multipliers)
            for part in range(len(self._nodes.means))
        ]
        if model.baseline is None:
            sums, lag, catching_up = NodeSums.logistic(frames.nodes, model.y, eta, slopes), excess, 0.0
        else:
            log_risks = eta + excess
            hazards = model.baseline.cumulative(weights.T, np.exp(log_risks).T).T
            sums = NodeSums.poisson(frames.nodes, model.y, eta, slopes, hazards)
            lag = sums.log_risks - log_risks
            catching_up = np.dot(weights * lag, self._through_baseline)
        residuals = weights * sums.residuals
        moments = [
            np.dot(weights * sums.moments[part], by)
            for part, by in zip(parts, self._multipliers, strict=True)
        ]
        calibrated = np.vecdot(frames.own, residuals[:, None]) + times(frames.inverse, np.transpose(moments))
        return np.hstack([np.dot(residuals, self._fixed.T), calibrated]) + catching_up, lag

    def _frames(self, nodes: Sequence[Nodes], precision: Any, fitted: _Frames | None) -> _Frames:
        stacked = StackedNodes.stack(nodes, precision)
        columns = stacked.means[:, self._model.parts[self._calibrated]] * self._multipliers
        flat = self._absorb(columns.reshape(-1, len(self._cell)).T, self._weights).T
        across = np.dot(flat * self._weights, self._fixed.T)
        rest = (flat - across @ self._fixed).reshape(columns.shape)
        gram = (rest * self._weights) @ rest.transpose(0, 2, 1)
        inverse = np.array([self._inverse_root(square) for square in gram])
        own = inverse * rest if len(self._calibrated) == 1 else inverse @ rest
        overlaps = (
            np.eye(len(self._calibrated))[None] if fitted is None else own @ (fitted.own[0] * self._weights).T
        )
        across = across.reshape(*columns.shape[:2], len(self._others))
        return _Frames(stacked, own.astype(precision, copy=False), across, inverse, overlaps)

    def _inverse_root(self, square: Floats) -> Floats:
        try:
            root = np.linalg.cholesky(square)
        except np.linalg.LinAlgError:
            return square * np.nan
        return np.linalg.inv(root) if (np.diag(root) > self._least_pivots).all() else square * np.nan

    def _coefficients(self, frames: _Frames, points: Floats) -> Floats:
        found, count = np.empty(points.shape), len(self._others)
        own = found[:, self._calibrated] = times(frames.inverse.transpose(0, 2, 1), points[:, count:])
        found[:, self._others] = (
            points[:, :count] - times(frames.across.transpose(0, 2, 1), own)
        ) @ self._back.T
        return found
