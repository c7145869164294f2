"""Orthonormal coordinates, column spaces and weighted cross-products."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveyrc.arrays import Floats, Ints, Mask, pair_products, symmetric, times
from surveyrc.parallel import blocks

_COLLINEAR = 1e-9
_ROWS_AT_ONCE = 4096
_LONGEST_RUN = 512
_MOST_PRODUCTS_KEPT = 15_000_000


class Span:
    """The column space of a weighted matrix.

    Attributes:
        kept: The columns that add something to those before them.
        back: Makes `x @ back` orthonormal under the weights, and so turns coefficients on that into x's own.
        sizes: Each column's root mean square.
    """

    def __init__(self, x: Floats, weights: Floats, uncentred: Floats | None = None) -> None:
        """`uncentred` is `x` before any centring, whose rounding errors must not be taken for data."""
        self._x, self._weights = x, weights / weights.sum()
        root = np.sqrt(self._weights)[:, None]
        triangle = r_factor(np.vstack([r_factor(x[rows] * root[rows]) for rows in row_blocks(len(x))]))
        self.sizes: Floats = np.linalg.norm(triangle, axis=0)
        floor = _COLLINEAR * (self.sizes if uncentred is None else np.sqrt(self._weights @ uncentred**2))
        self.kept = list(range(x.shape[1]))
        while True:
            square = r_factor(triangle[:, self.kept])
            pivots = np.zeros(len(self.kept))
            pivots[: len(square)] = np.abs(np.diag(square))
            redundant = np.flatnonzero(pivots <= floor[self.kept])
            if not len(redundant):
                break
            del self.kept[redundant[0]]
        self.back = np.zeros((x.shape[1], len(self.kept)))
        self.back[self.kept] = np.linalg.inv(square)

    def project(self, columns: Floats, uncentred: Floats | None = None) -> tuple[Floats, Mask]:
        """The least-squares coefficients of other columns, and which of them lie in the span."""
        whole, shape = columns if uncentred is None else uncentred, (len(self.kept), columns.shape[1])
        (coordinates, correction), (sizes, left) = np.zeros((2, *shape)), np.zeros((2, shape[1]))
        for rows in row_blocks(len(columns)):
            basis = self.back.T @ self._x[rows].T
            coordinates += (basis * self._weights[rows]) @ columns[rows]
            sizes += self._weights[rows] @ whole[rows] ** 2
        # A second pass removes what rounding left along an ill-conditioned basis.
        for rows in row_blocks(len(columns)):
            basis = self.back.T @ self._x[rows].T
            residual = columns[rows].T - coordinates.T @ basis
            correction += (basis * self._weights[rows]) @ residual.T
            left += np.square(residual, out=residual) @ self._weights[rows]
        inside = left - np.sum(correction**2, axis=0) <= _COLLINEAR**2 * sizes
        return self.back @ (coordinates + correction), inside

    def dependency(self) -> list[int]:
        """The first set of collinear columns, in order. Empty at full rank."""
        dropped = [index for index in range(len(self.sizes)) if index not in self.kept]
        if not dropped:
            return []
        coefficients = self.project(self._x[:, dropped[:1]])[0][:, 0]
        involved = np.abs(coefficients) * self.sizes > 1e-7 * self.sizes[dropped[0]]
        return [*np.flatnonzero(involved).tolist(), dropped[0]]

    def undetermined(self, directions: Floats) -> Mask:
        """The coefficients that move along any of these orthonormal directions.

        Each is set against the others' moves, and against the most that it could move itself. Nearly
        collinear columns, such as a year and its square, would hide some from either test alone.
        """
        moves = np.abs(self.back @ directions)
        scaled = moves * self.sizes[:, None]
        against_others = scaled > 1e-5 * scaled.max(axis=0, initial=0)
        against_itself = moves > 1e-4 * np.linalg.norm(self.back, axis=1, keepdims=True)
        return np.asarray((against_others | against_itself).any(axis=1))


class CrossProducts:
    """sum_i weight_i factor_cell(i) x_i x_i', for many vectors of factors."""

    def __init__(self, x: Floats, weights: Floats, cell: Ints | None = None) -> None:
        self._x, self._weights = x, weights
        self._cell = np.arange(len(x)) if cell is None else cell
        cells, pairs = int(self._cell.max()) + 1, x.shape[1] * (x.shape[1] + 1) // 2
        self._by_cell: Floats | None = None
        if cells * pairs <= _MOST_PRODUCTS_KEPT:
            self._by_cell = np.zeros((cells, pairs))
            upper = np.triu_indices(x.shape[1])
            for owners, rows, real in cell_runs(self._cell, max(64, 250_000 // pairs)):
                some, own = x[rows], weights[rows] * real
                if rows.shape[1] == 1:
                    sums = pair_products(some[:, 0]) * own
                else:
                    sums = ((some.transpose(0, 2, 1) * own[:, None]) @ some)[:, *upper]
                add_runs(self._by_cell, owners, sums)
            self._x = x[:0].copy()  # Only its width is needed now.

    def __call__(self, factors: Floats) -> Floats:
        if self._by_cell is not None:
            return symmetric(factors @ self._by_cell, self._x.shape[1])
        x, width = self._x, self._x.shape[1]
        if len(factors) < width / 4:
            return np.array([weighted_product(x, self._weights * row[self._cell], x) for row in factors])
        sums = np.zeros((len(factors), width * (width + 1) // 2))
        for rows in blocks(len(x), max(64, 250_000 // sums.shape[1])):
            sums += np.dot(
                factors.take(self._cell[rows], axis=1) * self._weights[rows], pair_products(x[rows])
            )
        return symmetric(sums, width)


def row_blocks(count: int) -> list[slice]:
    """Few enough rows at a time that a matrix's temporaries stay in the cache."""
    return blocks(count, _ROWS_AT_ONCE)


def weighted_product(x: Floats, weights: Floats, other: Floats) -> Floats:
    """x' diag(weights) other."""
    parts = (np.dot(x[rows].T * weights[rows], other[rows]) for rows in row_blocks(len(x)))
    return sum(parts, np.zeros((x.shape[1], other.shape[1])))


def cell_runs(cell: Ints, rows_at_once: int) -> Iterator[tuple[Ints, Ints, Mask]]:
    """Cuts each cell's rows into runs of one length, so that a stack of matrix products can add them up.

    For some runs at a time it gives their cells, their rows, and which of those are more than padding.
    """
    order, sizes = np.argsort(cell, kind="stable"), np.bincount(cell)
    typical = len(cell) // int(np.count_nonzero(sizes))
    length = 1 if typical < 4 else min(typical + typical // 4, _LONGEST_RUN)
    counts, ends = -(-sizes // length), np.cumsum(sizes)
    owners = np.repeat(np.arange(len(sizes)), counts)
    starts = (ends - sizes - length * (np.cumsum(counts) - counts))[owners] + length * np.arange(len(owners))
    for some in blocks(len(owners), max(1, rows_at_once // length)):
        places, last = starts[some, None] + np.arange(length), ends[owners[some], None] - 1
        yield owners[some], order[np.minimum(places, last)], places <= last


def add_runs(totals: NDArray[Any], owners: Ints, sums: NDArray[Any]) -> None:
    """Adds each run's sums to its cell's totals."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    counts = np.diff(starts, append=len(owners))
    for rank in range(counts.max()):
        runs = starts[counts > rank] + rank
        totals[owners[runs]] += sums[runs]


def r_factor(x: Floats) -> Floats:
    """The triangle R with R'R = x'x."""
    return np.asarray(np.linalg.qr(x, mode="r"))


def inverses(matrices: Floats, least: float) -> tuple[Floats, Mask]:
    """The inverses of matrices near the identity, and which are too close to singular to trust."""
    inverse = np.linalg.inv(matrices + 1e-15 * np.eye(matrices.shape[-1]))
    diagonal = np.diagonal(inverse, axis1=1, axis2=2)
    singular = ~((diagonal > 0) & (diagonal < 1 / least)).all(axis=1)
    inverse[singular] = 0.0
    return np.asarray(inverse), np.asarray(singular)


def solve_where_determined(matrix: Floats, vector: Floats, floor: float) -> tuple[Floats, Floats]:
    """The shortest solution of a symmetric system, and the directions that it leaves open."""
    values, directions = np.linalg.eigh(matrix)
    identified = np.abs(values) > floor
    kept = directions[:, identified]
    return times(kept / values[identified], vector @ kept), directions[:, ~identified]


def describe_dependency(names: Sequence[str], involved: Sequence[int]) -> str:
    """'a and b are collinear', in the words that fit the case."""
    listed = [names[index] for index in involved]
    if len(listed) == 1 or listed == ["Intercept", listed[-1]]:
        return f"{listed[-1]} is constant"
    shown = listed[:-1] if len(listed) <= 9 else [*listed[:7], f"{len(listed) - 8} more"]
    return f"{', '.join(shown)} and {listed[-1]} are collinear"
