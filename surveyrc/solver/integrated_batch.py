"""The integrated likelihood's maximum under many replicates, each with its own nodes or all with the fit's.

For Cox's model, a row's state is its log R less its mean linear predictor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from surveyrc.arrays import Floats, Ints, times
from surveyrc.solver.frames import Frames, Framing
from surveyrc.solver.integrated import IntegratedModel, Linearised, Nodes, Point
from surveyrc.solver.moving import MovingBatch, RowState
from surveyrc.solver.node_sums import NodeSums, StackedNodes
from surveyrc.solver.solution import LikelihoodSolution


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
        self._model, self._nodes = model, nodes
        absorb = plain.likelihood.absorb
        self._framing = framing = Framing(model.base, model.parts, nodes.means, model.offset, weights, absorb)
        state, self._through_baseline = None, np.zeros((0, len(model.parts)))
        if model.baseline:
            x = model.base.copy()
            x[:, framing.calibrated] *= nodes.means[framing.parts].T
            absorbed, risks = x @ framing.to_params - framing.basis, np.exp(point.log_risks)
            counts = model.baseline.cumulative(weights, risks) * risks
            self._through_baseline = local.through_baseline @ framing.to_params - absorbed * counts[:, None]
            slopes = np.ascontiguousarray(((local.risk_slopes - x) @ framing.to_params).T)
            state = RowState(point.log_risks - model.offset - x @ point.coefficients, slopes)
        self._batch = MovingBatch(
            framing, point.coefficients, local.inverse, local.scores, plain, cell, tolerance, state
        )

    def solve(self, factors: Floats, nodes_of: Callable[[int], Nodes] | None = None) -> Floats:
        """Each replicate's coefficients, or NaN if it is left to the plain solver."""

        def equations(nodes: list[Nodes], precision: Any) -> _Equations:
            frames = self._framing.frames(np.array([own.means for own in nodes]), precision)
            stacked = StackedNodes.stack(nodes, precision)
            return _Equations(self._model, self._framing, self._through_baseline, frames, stacked)

        for_all = cache(lambda precision: equations([self._nodes], precision))

        def equations_of(some: Ints, precision: Any) -> _Equations:
            return equations(list(map(nodes_of, some)), precision) if nodes_of else for_all(precision)

        return self._batch.solve(factors, equations_of, self._nodes.size)


@dataclass(frozen=True, eq=False)
class _Equations:
    model: IntegratedModel
    framing: Framing
    through_baseline: Floats
    frames: Frames
    nodes: StackedNodes

    def of(self, some: Ints) -> "_Equations":
        return replace(self, frames=self.frames.of(some), nodes=self.nodes.of(some))

    def scores(self, weights: Floats, points: Floats, state: Floats) -> tuple[Floats, Floats]:
        model, framing, frames = self.model, self.framing, self.frames
        eta, own = (
            framing.predictors(frames, points),
            framing.coefficients(frames, points)[:, framing.calibrated],
        )
        multipliers = framing.multipliers.astype(eta.dtype, copy=False)
        slopes = [
            np.dot((own * (framing.parts == part)).astype(eta.dtype), multipliers)
            for part in range(self.nodes.deviations.shape[1])
        ]
        if model.baseline is None:
            sums, lag, catching_up = NodeSums.logistic(self.nodes, model.y, eta, slopes), state, 0.0
        else:
            log_risks = eta + state
            hazards = model.baseline.cumulative(weights.T, np.exp(log_risks).T).T
            sums = NodeSums.poisson(self.nodes, model.y, eta, slopes, hazards)
            lag = sums.log_risks - log_risks
            catching_up = np.dot(weights * lag, self.through_baseline)
        scores = framing.scores(frames, weights * sums.residuals) + catching_up
        pairs = zip(framing.parts, framing.multipliers, strict=True)
        through_spread = [np.dot(weights * sums.moments[part], multiplier) for part, multiplier in pairs]
        scores[:, framing.count :] += times(frames.inverse, np.transpose(through_spread))
        return scores, lag
