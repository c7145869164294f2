"""`integrated.Posterior`'s means over the nodes, for several replicates at once and a node at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.solver.integrated import Nodes

_LEAST_LIKELIHOOD = 1e-25  # of a row; below it single precision would lose digits


@dataclass(frozen=True, eq=False)
class StackedNodes:
    """The deviations and probabilities of `Nodes`, for each replicate (the first axis) or one for all."""

    deviations: Floats
    probabilities: Floats

    @classmethod
    def stack(cls, nodes: Sequence[Nodes], precision: Any) -> Self:
        """A replicate whose exposure has no spread has fewer nodes. The others get no probability."""
        shape = np.max([own.deviations.shape for own in nodes], axis=0)
        deviations = np.zeros((len(nodes), *shape), precision)
        probabilities = np.zeros(
            (len(nodes), *np.max([own.log_probabilities.shape for own in nodes], axis=0)), precision
        )
        for index, own in enumerate(nodes):
            count = len(own.log_probabilities)
            deviations[index, :, :count] = own.deviations
            probabilities[index, :count] = np.exp(own.log_probabilities)
        return cls(deviations, probabilities)

    def of(self, some: Ints) -> "StackedNodes":
        if len(self.deviations) == 1:
            return self
        return StackedNodes(self.deviations[some], self.probabilities[some])

    def each(self, eta: Floats, slopes: Sequence[Floats]) -> Iterator[tuple[Floats, Floats, Floats]]:
        """At each node: the linear predictor, in one array that is used again; probabilities; deviations."""
        predictor = np.empty(eta.shape, eta.dtype)
        for node in range(self.probabilities.shape[1]):
            deviations = self.deviations[:, :, node].transpose(1, 0, 2)
            np.multiply(slopes[0], deviations[0], out=predictor)
            for slope, deviation in zip(slopes[1:], deviations[1:], strict=True):
                predictor += slope * deviation
            predictor += eta
            yield predictor, self.probabilities[:, node], deviations


@dataclass(frozen=True, eq=False)
class NodeSums:
    """Given each row's outcome: its mean residual, that times each basis function's deviation, and log R.

    `eta` is the mean linear predictor, and `slopes` are its derivatives in the basis functions.
    """

    residuals: Floats
    moments: Floats
    log_risks: Floats

    @classmethod
    def logistic(cls, nodes: StackedNodes, y: Floats, eta: Floats, slopes: Sequence[Floats]) -> Self:
        against = (1 - 2 * y).astype(eta.dtype)
        total, residuals, share, *moments = np.zeros((3 + len(slopes), *eta.shape), nodes.deviations.dtype)
        for odds, probabilities, deviations in nodes.each(eta * against, [s * against for s in slopes]):
            np.exp(odds, out=odds)
            odds /= np.add(odds, 1, out=share)  # now the chance of the other outcome
            total += np.divide(probabilities, share, out=share)
            odds *= share
            residuals += odds
            for moment, deviation in zip(moments, deviations, strict=True):
                moment += np.multiply(odds, deviation, out=share)
        total *= -against
        return cls(residuals / total, np.divide(moments, total), np.zeros(0))

    @classmethod
    def poisson(
        cls, nodes: StackedNodes, y: Floats, eta: Floats, slopes: Sequence[Floats], hazards: Floats
    ) -> Self:
        precision = nodes.deviations.dtype
        y, hazards = y.astype(precision), np.ascontiguousarray(hazards, precision)
        total, risks, risk, residual, *moments = np.zeros((4 + len(slopes), *eta.shape), precision)
        for share, probabilities, deviations in nodes.each(eta, slopes):
            np.multiply(np.exp(share, out=risk), hazards, out=residual)
            share *= y
            share -= residual
            np.exp(share, out=share)
            share *= probabilities
            total += share
            risk *= share
            risks += risk
            np.subtract(y, residual, out=residual)
            residual *= share
            for moment, deviation in zip(moments, deviations, strict=True):
                moment += np.multiply(residual, deviation, out=risk)
        total[total < _LEAST_LIKELIHOOD] = np.nan
        risks /= total
        return cls(y - hazards * risks, np.divide(moments, total), np.log(risks))
