"""What the fast solvers need of a model: its log-likelihood as a function of the linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from surveyrc.arrays import Floats, GroupSum, Ints
from surveyrc.linear_algebra import row_blocks

ShiftedScores: TypeAlias = Callable[[Floats, Floats, float], Floats]
"""From rows of cell factors, rows of coefficient shifts and the error allowed to rows of scores."""

SandwichTotals: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
"""From rows of linear predictors to each one's scores by cell, and its expected information."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """Each row's part in the score, the information and the information's derivative.

    The information is sum_i curvature_i u_i u_i', with u = `centred`; its derivative puts `skew` in place
    of `curvature`. Where that is only approximate, `exact` is false.
    """

    scores: Floats
    centred: Floats
    curvature: Floats
    skew: Floats | None
    exact: bool


class Likelihood(ABC):
    """`eta` includes the offset. Weights add up to about 1."""

    unit = 1.0
    """A change in the linear predictor that matters."""
    quadratic = False
    self_concordant = True
    """Whether curvature changes at most e-fold per unit (Bach 2010), so that a short Newton step is safe."""

    def absorb(self, x: Floats, weights: Floats) -> Floats:
        """The columns without what the model's own baseline absorbs."""
        return x

    def compared_rows(self) -> Ints | None:
        """If the model only compares rows with one another, some such pairs, as two arrays of rows."""
        return None

    def at_edge(self, eta: Floats) -> bool:
        """Whether a fitted mean is at the end of its range. The score is then not zero, so no error holds."""
        return False

    @abstractmethod
    def null(self, offset: Floats, weights: Floats) -> float:
        """A constant to start the linear predictor from."""

    @abstractmethod
    def value(self, eta: Floats, weights: Floats) -> float: ...

    @abstractmethod
    def derivatives(
        self, eta: Floats, weights: Floats, x: Floats, other: Floats | None = None, expected: bool = False
    ) -> tuple[Floats, Floats]:
        """The gradient in eta, and the information between the columns of `x` and `other` (or `x`)."""

    @abstractmethod
    def gradients(self, etas: Floats, weights: Floats) -> Floats:
        """The gradient alone, for rows of linear predictors and of weights."""

    @abstractmethod
    def sandwich_parts(
        self, eta: Floats, weights: Floats, x: Floats, expected: bool = True
    ) -> tuple[Floats, Floats]:
        """The score's derivative in each row's log weight, and the information."""

    def sandwich_totals(self, weights: Floats, x: Floats, cell: Ints, count: int) -> SandwichTotals:
        return partial(self._sandwich_totals, weights, x, GroupSum(cell, count))

    def _sandwich_totals(
        self, weights: Floats, x: Floats, by_cell: GroupSum, etas: Floats
    ) -> tuple[Floats, Floats]:
        scores, information = zip(*(self.sandwich_parts(eta, weights, x) for eta in etas), strict=True)
        return np.array(list(map(by_cell, scores))), np.array(information)

    @abstractmethod
    def expansion(self, eta: Floats, weights: Floats, x: Floats) -> Expansion: ...

    def shifted_scores(self, eta: Floats, weights: Floats, x: Floats, cell: Ints) -> ShiftedScores:
        """For each replicate r, the score at `eta + x @ shifts[r]` under `weights * factors[r, cell]`."""

        def score(factors: Floats, shift: Floats) -> Floats:
            return np.asarray(self.gradients((eta + x @ shift)[None], (weights * factors[cell])[None])[0] @ x)

        return lambda factors, shifts, allowed: np.array(list(map(score, factors, shifts)))


def single_rounding(x: Floats, sizes: Floats) -> float:
    """How far single precision would move `sizes @ x` if every row's rounding fell the same way."""
    total = sum(np.abs(sizes[rows]) @ np.abs(x[rows]) for rows in row_blocks(len(x)))
    return float(np.finfo(np.float32).eps * np.linalg.norm(total))
