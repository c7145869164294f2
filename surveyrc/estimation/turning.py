"""Every imputation's replicates from those of a few, where the calibration has one term that the model lacks.

Given the other columns, each imputation's calibrated column then lies in one plane. Only its angle there
changes the fit; the rest is a change of coordinates. A replicate's coefficients are smooth in the angle, so
they are solved at Chebyshev's points and interpolated (Trefethen 2013, chapter 8).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from surveyrc.arrays import Floats
from surveyrc.estimation.replication import Replication
from surveyrc.estimation.stage import Stage
from surveyrc.linear_algebra import Span, weighted_product
from surveyrc.parallel import Workers
from surveyrc.solver.solution import LikelihoodSolution

_DEGREES = (7, 14, 28, 56)  # Each has the points of the one before, and threads share eight evenly.
_MOST_POINTS = 0.55  # for each imputation, past which too little would be saved


@dataclass(frozen=True, eq=False)
class _Plane:
    """The fitted column, and then its derivative in each parameter, split in two.

    Attributes:
        along: Their coefficients on the other columns.
        within: The coordinates of what is left on the two `axes`. The fitted column's are (1, 0).
    """

    stage: Stage
    column: int
    axes: Floats
    along: Floats
    within: Floats

    @classmethod
    def of(cls, stage: Stage) -> Self | None:
        fitted, own = stage.solution, stage.exposure_columns
        if not isinstance(fitted, LikelihoodSolution) or len(own) != 1 or not stage.is_linear:
            return None
        x, ((column, slopes),) = fitted.data.x, stage.matrix.slopes()
        count, columns = x.shape[1] - 1, np.column_stack([np.delete(x, column, axis=1), x[:, column], slopes])
        absorbed = fitted.likelihood.absorb(columns, fitted.weights)
        span = Span(absorbed, fitted.weights, columns)
        if span.kept[:-1] != list(range(count + 1)):
            return None
        axes = absorbed @ span.back[:, count:]
        within = weighted_product(axes, fitted.weights, absorbed[:, count:])
        along = np.zeros((0, within.shape[1]))
        if count:
            along = Span(absorbed[:, :count], fitted.weights).project(absorbed[:, count:])[0]
        return cls(stage, column, axes * within[0, 0], along, within / within[0, 0])

    def place(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """The angle, the column's length there, and what it holds of the others beyond that."""
        moves = np.insert(self.stage.moves(params), 0, 1.0, axis=-1)
        forward, sideways = np.moveaxis(moves @ self.within.T, -1, 0)
        angle = np.arctan(sideways / forward)
        length = forward / np.cos(angle)
        return angle, length, moves @ self.along.T - np.multiply.outer(length, self.along[:, 0])

    def matrix(self, angle: float) -> Floats:
        x = self.stage.matrix.fitted()
        x[:, self.column] += self.axes @ [np.cos(angle) - 1, np.sin(angle)]
        return x


@dataclass(frozen=True, eq=False)
class Turning:
    """`series` has Chebyshev's coefficients of each replicate's deviations, over the angles in `ends`."""

    plane: _Plane
    ends: tuple[float, float]
    series: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, stage: Stage, replication: Replication, draws: Floats, workers: Workers) -> Self | None:
        """None if the model is not of this kind, or a few angles do not reach the replicates' tolerance."""
        degrees = [degree for degree in _DEGREES if degree + 1 <= _MOST_POINTS * len(draws)]
        if not degrees or (plane := _Plane.of(stage)) is None:
            return None
        angles = plane.place(draws)[0]
        if not np.isfinite(angles).all() or angles.min() == angles.max():
            return None
        ends, solved = (angles.min(), angles.max()), dict[float, Floats | None]()
        for degree in degrees:
            shares = (np.arange(degree + 1) / degree).tolist()
            points = np.cos(np.pi * np.array(shares))
            new = [
                (s, np.interp(p, (-1, 1), ends))
                for s, p in zip(shares, points, strict=True)
                if s not in solved
            ]
            found = workers.distribute(
                _deviations, (plane, replication), [angle for _, angle in new], "Replicates"
            )
            solved |= zip((share for share, _ in new), found, strict=True)
            if any(own is None for own in found):
                return None
            values = np.array([solved[share] for share in shares])
            if (np.isnan(values) != np.isnan(values[0])).any():
                return None
            series = np.tensordot(np.linalg.inv(chebyshev.chebvander(points, degree)), values, 1)
            if _error(series, values) <= replication.accuracy / 2:
                return cls(replace(plane, axes=plane.axes[:0]), ends, series)
        return None

    def deviations(self, params: Floats) -> Floats:
        """Each replicate's coefficients less the full sample's, at these calibration parameters."""
        angle, length, others = self.plane.place(params)
        point = np.interp(angle, self.ends, (-1, 1))
        turned = np.tensordot(chebyshev.chebvander(point, len(self.series) - 1)[0], self.series, 1)
        own = turned[:, self.plane.column] / length
        deviations = turned - np.outer(own, np.insert(others, self.plane.column, 0.0))
        deviations[:, self.plane.column] = own
        return np.asarray(deviations)


def _deviations(shared: tuple[_Plane, Replication], angle: float) -> Floats | None:
    plane, replication = shared
    solution = plane.stage.solution.refit(plane.matrix(angle))
    if solution is None or np.isnan(solution.params).any():
        return None
    return replication.in_one_task(solution) - solution.params


def _error(series: Floats, values: Floats) -> float:
    """What later terms would add if they went on shrinking, against the replicates' least spread."""
    known = np.isfinite(values[0])
    spreads = np.sqrt(np.nansum(values**2, axis=1).min(axis=0) / known.sum(axis=0))
    earliest, earlier, last = np.abs(series[-3:] / spreads).max(axis=(1, 2), where=known, initial=0)
    rate = min(0.5, max(last / earlier, earlier / earliest))
    # A last term that is small by chance says too little.
    return float(2 * max(last, rate * earlier) * rate / (1 - rate))
