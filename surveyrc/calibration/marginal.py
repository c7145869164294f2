"""Each row's true exposure given the calibration's predictors alone. Their mixture is the cohort's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from surveyrc.arrays import Floats, Ints
from surveyrc.calibration.distribution import Distribution
from surveyrc.calibration.transform import Transform
from surveyrc.calibration.usual_intake.intake import IntakeDistribution
from surveyrc.parallel import blocks

_NODES = 16
_ROWS_AT_ONCE = 8192


class Marginal(ABC):
    """`axis` takes the measurement's own units to a scale on which the distribution is roughly normal."""

    axis: Transform

    @abstractmethod
    def of(self, rows: Ints | slice) -> Self: ...

    @abstractmethod
    def mean(self) -> Floats:
        """In the measurement's own units."""

    @abstractmethod
    def below(self, points: Floats) -> Floats:
        """The chance of lying at or under one point on the axis, or under a point for each row."""

    def below_each(self, points: Floats) -> Floats:
        """A line of `below` for each of several points."""
        return np.array([self.below(np.asarray(point)) for point in points])

    @property
    @abstractmethod
    def locations(self) -> Floats:
        """Columns in which rows with the same distribution agree."""

    @property
    @abstractmethod
    def variance(self) -> float:
        """A measure of the spread between people that the predictors leave."""

    @property
    def is_smooth(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class NormalMarginal(Marginal):
    """Normal laws, or mixtures of them, on the exposure's own scale."""

    given: Distribution
    axis: Transform

    def of(self, rows: Ints | slice) -> Self:
        shape = self.given.means.shape
        parts = (self.given.variances, self.given.probabilities)
        kept = [None if part is None else np.broadcast_to(part, shape)[rows] for part in parts]
        return replace(self, given=Distribution(self.given.means[rows], *kept))

    def mean(self) -> Floats:
        if self.axis.is_linear:
            return self.axis.undone(self.given.mean)
        parts = (self.of(block).given.nodes(_NODES) for block in blocks(len(self.given.means), _ROWS_AT_ONCE))
        return np.concatenate([np.sum(self.axis.undone(values) * chances, 0) for values, chances in parts])

    def below(self, points: Floats) -> Floats:
        given = self.given
        assert given.variances is not None
        with np.errstate(over="ignore"):
            chances = ndtr((points - given.means.T).T / np.sqrt(np.maximum(given.variances, 1e-300)))
        return Distribution(chances, None, given.probabilities).mean

    @property
    def locations(self) -> Floats:
        whole = self.of(slice(None)).given
        return np.column_stack([part for part in vars(whole).values() if part is not None])

    @property
    def variance(self) -> float:
        given = self.given
        assert given.variances is not None
        squares = (given.means.T - given.mean).T ** 2 + given.variances
        return float(Distribution(squares, None, given.probabilities).mean.mean())

    @property
    def is_smooth(self) -> bool:
        return bool(np.all(self.given.variances))


@dataclass(frozen=True, eq=False)
class IntakeMarginal(Marginal):
    """Usual intake, which is a function of one or two normal person effects."""

    given: IntakeDistribution
    axis: Transform

    def of(self, rows: Ints | slice) -> Self:
        return replace(self, given=replace(self.given, means=self.given.means[rows]))

    def mean(self) -> Floats:
        return self.given.mean()

    def below(self, points: Floats) -> Floats:
        return self.given.below(self.axis.undone(points))

    def below_each(self, points: Floats) -> Floats:
        return self.given.below_each(self.axis.undone(points))

    @property
    def locations(self) -> Floats:
        return self.given.means

    @property
    def variance(self) -> float:
        return float(np.trace(self.given.covariance))
