"""Orthonormal bases for a matrix whose calibrated columns differ from one replicate to the next.

With those columns last, the bases share the others' part. A replicate's coordinates and information on its
own basis are then near the full sample's, however far its calibration has moved.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from surveyrc.arrays import Floats, Ints, times
from surveyrc.linear_algebra import Span

_LEAST_PIVOT = 1e-3  # of the fitted matrix's; below it, a moved matrix is all but collinear


@dataclass(frozen=True, eq=False)
class Frames:
    """For each replicate, or one for all: its calibrated columns are `across @ fixed + triangle @ own`."""

    own: Floats
    across: Floats
    inverse: Floats  # of the triangle, NaN if that is all but singular

    def of(self, some: Ints) -> "Frames":
        return self if len(self.own) == 1 else Frames(self.own[some], self.across[some], self.inverse[some])


class Framing:
    """Column c is `base[:, c]` times function `parts[c]` of the exposures, or times 1 for -1.

    Args:
        fitted: The full sample's functions, a line to each.
    """

    def __init__(
        self,
        base: Floats,
        parts: Ints,
        fitted: Floats,
        offset: Floats,
        weights: Floats,
        absorb: Callable[[Floats, Floats], Floats],
    ) -> None:
        self.weights, self._absorb = weights, absorb
        self._others, self.calibrated = np.flatnonzero(parts < 0), np.flatnonzero(parts >= 0)
        self.parts, self.count = parts[self.calibrated], len(self._others)
        self.multipliers = np.ascontiguousarray(base[:, self.calibrated].T)
        others = absorb(base[:, self._others], weights)
        self._back = Span(others, weights).back if self.count else np.zeros((0, 0))
        with_offset = np.vstack([self._back.T @ others.T, absorb(offset[:, None], weights).T])
        self._fixed = with_offset[:-1]
        self._by_precision: dict[Any, Floats] = {with_offset.dtype: with_offset}
        self._least_pivots = np.zeros(len(self.parts))
        self.fitted = self.frames(fitted[None], np.float64)
        self._least_pivots = _LEAST_PIVOT / np.diag(self.fitted.inverse[0])
        self.to_params = self.coefficients(self.fitted, np.eye(len(parts))).T

    @property
    def basis(self) -> Floats:
        """The full sample's."""
        return np.vstack([self._fixed, self.fitted.own[0]]).T

    def frames(self, functions: Floats, precision: Any) -> Frames:
        columns = functions[:, self.parts] * self.multipliers
        flat = self._absorb(columns.reshape(-1, len(self.weights)).T, self.weights).T
        across = np.dot(flat * self.weights, self._fixed.T)
        rest = (flat - across @ self._fixed).reshape(columns.shape)
        inverse = np.array([self._inverse_root(np.dot(own * self.weights, own.T)) for own in rest])
        own = inverse * rest if len(self.parts) == 1 else inverse @ rest
        return Frames(
            own.astype(precision, copy=False), across.reshape(*columns.shape[:2], self.count), inverse
        )

    def nearest(self, frames: Frames, points: Floats) -> Floats:
        """On each replicate's basis, the coordinates closest to these on the full sample's."""
        overlaps = frames.own @ (self.fitted.own[0] * self.weights).T
        return np.hstack([points[:, : self.count], times(overlaps, points[:, self.count :])])

    def predictors(self, frames: Frames, points: Floats) -> Floats:
        precision = frames.own.dtype
        if precision not in self._by_precision:
            self._by_precision[precision] = self._by_precision[np.dtype(float)].astype(precision)
        shared = np.column_stack([points[:, : self.count], np.ones(len(points))])
        eta: Floats = shared.astype(precision) @ self._by_precision[precision]
        for index, coordinate in enumerate(points.T[self.count :].astype(precision)):
            eta += coordinate[:, None] * frames.own[:, index]
        return eta

    def scores(self, frames: Frames, gradients: Floats) -> Floats:
        """From each row's derivative in its linear predictor to those in the coordinates."""
        return np.hstack([np.dot(gradients, self._fixed.T), np.vecdot(frames.own, gradients[:, None])])

    def coefficients(self, frames: Frames, points: Floats) -> Floats:
        found = np.empty(points.shape)
        own = found[:, self.calibrated] = times(frames.inverse.transpose(0, 2, 1), points[:, self.count :])
        others = points[:, : self.count] - times(frames.across.transpose(0, 2, 1), own)
        found[:, self._others] = others @ self._back.T
        return found

    def _inverse_root(self, square: Floats) -> Floats:
        try:
            root = np.linalg.cholesky(square)
        except np.linalg.LinAlgError:
            return square * np.nan
        return np.linalg.inv(root) if (np.diag(root) > self._least_pivots).all() else square * np.nan
