"""Array types and small array tools shared by every layer."""

import zlib
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]

AnyArray = TypeVar("AnyArray", bound=NDArray[Any])


def read_only(array: AnyArray) -> AnyArray:
    array.flags.writeable = False
    return array


def random_stream(seed: int, purpose: str, part: int = 0) -> np.random.Generator:
    """A generator for one purpose, independent of every other that the same seed gives."""
    return np.random.default_rng([zlib.crc32(purpose.encode()), part, seed])


def correlations(covariance: Floats, spread: Floats) -> Floats:
    """A quantity with no spread keeps its row and column."""
    unit = np.where(spread > 0, spread, 1.0)
    return np.asarray(covariance / np.outer(unit, unit))


def covariance_root(covariance: Floats) -> Floats:
    """R with R'R = covariance. It is unique, so draws do not depend on the eigenvectors that LAPACK picks."""
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(correlations(covariance, spread))
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * spread)


def crossed(*codes: Ints) -> tuple[Ints, Ints]:
    """Numbers each combination of the codes. Returns every row's number and a first row of each."""
    combined = np.zeros(len(codes[0]), dtype=np.intp)
    first = np.zeros(1, dtype=np.intp)
    for code in codes:
        keys = combined * (code.max(initial=0) + 1) + code
        # Few keys are counted sooner than sorted.
        if len(keys) and keys.min() >= 0 and keys.max() < len(keys):
            combined = (np.cumsum(np.bincount(keys) > 0) - 1)[keys]
            first = np.full(combined.max() + 1, len(keys))
            np.minimum.at(first, combined, np.arange(len(keys)))
        else:
            _, first, combined = np.unique(keys, return_index=True, return_inverse=True)
    return combined, first


def union(first: Ints, second: Ints) -> Ints:
    """The rows in either, in order. `np.union1d` hashes them, which slows down on large cohorts."""
    return np.flatnonzero(np.bincount(np.concatenate([first, second])))


def group_totals(group: Ints, values: Floats, count: int = 0) -> Floats:
    """The sum of one column in each of at least `count` groups, numbered from 0."""
    return np.asarray(np.bincount(group, values, count), dtype=float)


class GroupSum:
    """Adds up the rows of an array within groups numbered from 0."""

    def __init__(self, group: Ints, count: int | None = None, weights: Floats | None = None) -> None:
        size = len(group)
        shape = (int(group.max(initial=-1)) + 1 if count is None else count, size)
        entries = np.ones(size) if weights is None else weights
        self._matrix: Any = csc_array((entries, group, np.arange(size + 1)), shape=shape)

    def __call__(self, values: Floats) -> Floats:
        sums: Floats = self._matrix @ values
        return sums


def pair_products(x: AnyArray) -> AnyArray:
    """Each row's outer product with itself, as its upper triangle."""
    columns = np.ascontiguousarray(x.T)
    width = len(columns)
    products = np.empty((width * (width + 1) // 2, len(x)), x.dtype)
    start = 0
    for j in range(width):
        np.multiply(columns[j], columns[j:], out=products[start : start + width - j])
        start += width - j
    return cast(AnyArray, products.T)


def symmetric(triangles: Floats, width: int) -> Floats:
    """Full matrices from upper triangles held along the last axis."""
    return np.take(triangles, _triangle_positions(width), axis=-1)


@cache
def _triangle_positions(width: int) -> Ints:
    positions = np.zeros((width, width), dtype=np.intp)
    upper = np.triu_indices(width)
    positions[upper] = positions.T[upper] = np.arange(len(upper[0]))
    return positions


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix of a stack times its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def effective_size(weights: Floats) -> float:
    """Kish's."""
    return float(weights.sum() ** 2 / (weights @ weights))
