"""A fitted outcome model, and what the variance methods ask of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from surveyrc.arrays import Floats, Ints, Mask
from surveyrc.errors import EstimationError, SpecificationError
from surveyrc.linear_algebra import CrossProducts, Span, inverses, row_blocks
from surveyrc.solver.batch import BatchSolver
from surveyrc.solver.likelihood import Likelihood
from surveyrc.solver.newton import Maximum, maximise
from surveyrc.solver.outcome_model import OutcomeData, OutcomeModel

_PAIRS_PER_DIRECTION = 60


class Solution(Protocol):
    @property
    def params(self) -> Floats:
        """NaN for a coefficient that has no finite estimate."""

    def influence(self, observed: bool = False) -> Floats:
        """The coefficients' derivative in each row's log weight.

        With a non-canonical link, R survey and SAS use the expected information; `observed` is exact.
        """

    def response(self, changes: Sequence[tuple[int, Floats]]) -> Floats:
        """The coefficients' derivative in some parameters, given the derivative of each column in them."""

    def refit(self, x: Floats | None = None, factors: Floats | None = None) -> "Solution | None":
        """The fit with another matrix, or with the weights multiplied. None if it fails."""

    def replicator(self, cell: Ints, tolerance: float) -> Callable[[Floats], Floats]:
        """A function from rows of cell factors to rows of coefficients, NaN where a fit fails."""


@dataclass(frozen=True, eq=False)
class LikelihoodSolution:
    likelihood: Likelihood
    data: OutcomeData
    weights: Floats
    span: Span
    basis: Floats
    maximum: Maximum

    @classmethod
    def fit(cls, likelihood: Likelihood, data: OutcomeData, weights: Floats, span: Span) -> "Solution | None":
        """`span` is that of the absorbed matrix."""
        weights = weights / weights.sum()
        basis = (span.back.T @ likelihood.absorb(data.x, weights).T).T
        start = likelihood.null(data.offset, weights) * (weights @ basis)
        maximum = maximise(likelihood, basis, data.offset, weights, start)
        if maximum is None or likelihood.at_edge(maximum.eta[weights > 0]):
            return None
        return cls(likelihood, data, weights, span, basis, maximum)

    @property
    def params(self) -> Floats:
        undetermined = self.span.undetermined(self.maximum.flat)
        return np.where(undetermined, np.nan, self.span.back @ self.maximum.point)

    def influence(self, observed: bool = False) -> Floats:
        eta = self.maximum.eta
        scores, information = self.likelihood.sandwich_parts(eta, self.weights, self.basis, not observed)
        return scores @ (self._inverse(information) @ self.span.back.T)

    def response(self, changes: Sequence[tuple[int, Floats]]) -> Floats:
        back = self.span.back
        coefficients = back @ self.maximum.point
        moved = np.sum([coefficients[column] * change for column, change in changes], axis=0)
        gradient, information = self.likelihood.derivatives(self.maximum.eta, self.weights, self.basis, moved)
        direct = sum(np.outer(back[column], gradient @ change) for column, change in changes)
        own = self.likelihood.derivatives(self.maximum.eta, self.weights, self.basis)[1]
        return back @ self._inverse(own) @ (direct - information)

    def refit(self, x: Floats | None = None, factors: Floats | None = None) -> "Solution | None":
        weights = self.weights if factors is None else self.weights * factors
        basis, start, data = self.basis, self.maximum.point, self.data
        if not weights.any():
            return None
        if x is not None:
            data = replace(data, x=x)
            basis = (self.span.back.T @ self.likelihood.absorb(x, self.weights).T).T
            start = start if self.likelihood.quadratic else self._nearest(basis)
        curvature = self.maximum.null_curvature
        found = maximise(self.likelihood, basis, data.offset, weights, start, curvature, 1e-5)
        if found is None:
            start = self.likelihood.null(data.offset, np.abs(weights)) * (self.weights @ basis)
            found = maximise(self.likelihood, basis, data.offset, weights, start, curvature)
        # A replicate may rest at the edge, since only its coefficients are used.
        if found is None or (factors is None and self.likelihood.at_edge(found.eta)):
            return None
        return replace(self, data=data, weights=weights, basis=basis, maximum=found)

    def replicator(self, cell: Ints, tolerance: float) -> Callable[[Floats], Floats]:
        eta, identified, params = self.maximum.eta, self.maximum.identified, self.params
        information = self.likelihood.derivatives(eta, self.weights, self.basis)[1]
        whitening = identified @ np.linalg.inv(np.linalg.cholesky(identified.T @ information @ identified)).T
        back = self.span.back @ whitening
        solver = BatchSolver(
            self.likelihood, eta, self.weights, self.basis @ whitening, back, cell, tolerance
        )
        loses_rank = self.rank_check(cell)

        def replicate(factors: Floats) -> Floats:
            shifts, unsettled = solver.solve(factors)
            estimates = params + shifts @ back.T
            for index in np.flatnonzero(unsettled | loses_rank(factors)):
                estimates[index] = params_of(self.refit(factors=factors[index, cell]), len(params))
            return estimates

        return replicate

    def _nearest(self, basis: Floats) -> Floats:
        """The coefficients of another basis that come closest to this fit's linear predictor."""
        weighted = basis.T * self.weights
        target = weighted @ (self.maximum.eta - self.data.offset)
        return np.asarray(np.linalg.lstsq(weighted @ basis, target, rcond=1e-10)[0])

    def _inverse(self, information: Floats) -> Floats:
        identified = self.maximum.identified
        return identified @ np.linalg.solve(identified.T @ information @ identified, identified.T)

    def rank_check(self, cell: Ints) -> "RankCheck":
        return RankCheck(self.likelihood.compared_rows(), self.basis, self.maximum, cell)


class RankCheck:
    """Finds replicates that may leave a coefficient open, which an approximate information would hide.

    A replicate is safe if the compared pairs that it keeps differ in every direction. A sample of the pairs,
    taken by leverage, is enough to show that.
    """

    def __init__(self, pairs: Ints | None, basis: Floats, maximum: Maximum, cell: Ints) -> None:
        self._products: CrossProducts | None = None
        if pairs is None:
            return
        gaps = np.empty((pairs.shape[1], maximum.identified.shape[1]))
        for some in row_blocks(len(gaps)):
            own = basis[pairs[0, some]] - basis[pairs[1, some]]
            # A pair that a separated term already orders says nothing of the other terms.
            gaps[some] = (
                own @ maximum.identified * (np.abs(own @ maximum.flat) < 1e-4).all(axis=1, keepdims=True)
            )
        sizes, axes = np.linalg.eigh(gaps.T @ gaps)
        # A direction in which no pair differs stays empty, and so sends every replicate to the plain solver.
        for some in row_blocks(len(gaps)):
            gaps[some] = gaps[some] @ (axes / np.sqrt(np.maximum(sizes, 1e-9)))
        chances = np.minimum(_PAIRS_PER_DIRECTION * np.einsum("ij,ij->i", gaps, gaps), 1)
        taken = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=-1))
        self._cells = cell[pairs[:, taken]]
        self._products = CrossProducts(gaps[taken], 1 / np.maximum(chances[taken], 1e-9))

    def __call__(self, factors: Floats) -> Mask:
        if self._products is None:
            return np.zeros(len(factors), dtype=bool)
        return inverses(self._products(np.abs(factors[:, self._cells].prod(axis=1))), 1e-6)[1]


@dataclass(frozen=True, eq=False)
class PlainSolution:
    """Any `OutcomeModel`, through its own `solve` and central differences of its `scores`."""

    model: OutcomeModel
    data: OutcomeData
    weights: Floats
    params: Floats

    @classmethod
    def fit(cls, model: OutcomeModel, data: OutcomeData, weights: Floats) -> "Solution | None":
        try:
            params = np.asarray(model.solve(data, weights), dtype=float)
        except (EstimationError, np.linalg.LinAlgError):
            return None
        if params.shape != data.x.shape[1:]:
            raise SpecificationError(
                f"solve() of the model {model.name!r} returned shape {params.shape}. It must return one "
                f"coefficient for each of the {data.x.shape[1]} columns."
            )
        return cls(model, data, weights, np.where(np.isfinite(params), params, np.nan))

    def influence(self, observed: bool = False) -> Floats:
        return self._scores(self.data, self.params) @ self._inverse_slope().T

    def response(self, changes: Sequence[tuple[int, Floats]]) -> Floats:
        slopes = []
        for index in range(changes[0][1].shape[1]):
            direction = np.zeros_like(self.data.x)
            for column, change in changes:
                direction[:, column] = change[:, index]
            relative = np.max(np.linalg.norm(direction, axis=0) / np.linalg.norm(self.data.x, axis=0))
            step = 1e-6 / (relative or 1.0)
            above, below = (
                self._scores(replace(self.data, x=self.data.x + sign * step * direction), self.params)
                for sign in (1, -1)
            )
            slopes.append((above - below).sum(axis=0) / (2 * step))
        return np.asarray(self._inverse_slope() @ np.transpose(slopes))

    def refit(self, x: Floats | None = None, factors: Floats | None = None) -> "Solution | None":
        data = self.data if x is None else replace(self.data, x=x)
        return self.fit(self.model, data, self.weights if factors is None else self.weights * factors)

    def replicator(self, cell: Ints, tolerance: float) -> Callable[[Floats], Floats]:
        size = len(self.params)
        return lambda factors: np.array([params_of(self.refit(factors=row[cell]), size) for row in factors])

    def _scores(self, data: OutcomeData, params: Floats) -> Floats:
        scores = np.asarray(self.model.scores(data, self.weights, params), dtype=float)
        if scores.shape != data.x.shape:
            raise SpecificationError(
                f"scores() of the model {self.model.name!r} returned shape {scores.shape}. It must have the "
                f"model matrix's shape, {data.x.shape}."
            )
        return scores

    def _inverse_slope(self) -> Floats:
        if np.isnan(self.params).any():
            return np.full((len(self.params),) * 2, np.nan)
        # Steps along orthonormal directions are equally accurate whatever the columns' units.
        steps = Span(self.data.x, self.weights).back * 1e-5 * (np.std(self.data.x @ self.params) or 1.0)
        drops = [
            (self._scores(self.data, self.params - step) - self._scores(self.data, self.params + step)).sum(0)
            / 2
            for step in steps.T
        ]
        try:
            return steps @ np.linalg.inv(np.transpose(drops))
        except np.linalg.LinAlgError:
            raise EstimationError(
                f"The scores of the model {self.model.name!r} are not smooth enough to linearise. Give the "
                "design replicate weights."
            ) from None


def params_of(solution: Solution | None, size: int) -> Floats:
    return np.full(size, np.nan) if solution is None else solution.params
