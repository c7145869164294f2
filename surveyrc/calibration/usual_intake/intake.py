"""Usual intake as a function of a person's linear predictors, and its distribution."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtr

from surveyrc.arrays import Floats, Ints
from surveyrc.caching import cached_property
from surveyrc.calibration.distribution import normal_nodes
from surveyrc.calibration.usual_intake.amount import Amounts
from surveyrc.calibration.usual_intake.box_cox import BoxCox
from surveyrc.calibration.usual_intake.terms import Readings
from surveyrc.calibration.usual_intake.two_part import TwoParts
from surveyrc.parallel import blocks

_WEEKEND_SHARE = 3 / 7
_TABLE_SIZE = 4096
_NODES = {1: 13, 2: 9}  # of Gauss-Hermite in each dimension, by the number of dimensions
_AMOUNT_NODES = 5  # for u, given v and the recalls
_REACH = 6.0  # standard deviations
_PEOPLE_AT_ONCE = 4096


class Intake(ABC):
    """Usual intake T, as a function of one or two linear predictors with their person effects."""

    #: For each predictor, 1 if T rises with it and -1 if T falls.
    signs: tuple[int, ...]

    @abstractmethod
    def __call__(self, *predictors: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Daily(Intake):
    """The expected recall over a week. `weekend` is the weekend's coefficient."""

    scale: BoxCox
    power: float
    error_variance: float
    weekend: float | None
    signs = (1,)

    def __call__(self, *predictors: Floats) -> Floats:
        return self.mixed(predictors[0], [1 - _WEEKEND_SHARE, _WEEKEND_SHARE])

    def mixed(self, mean: Floats, shares: Sequence[float | Floats]) -> Floats:
        """A weekday's and a weekend day's expected amounts, times their shares.

        Many means are read off a table, which saves eighteen powers each and errs by a few millionths.
        """
        low, high = mean.min(), mean.max()
        tabulated = mean.size > _TABLE_SIZE and high > low
        at = np.linspace(low, high, _TABLE_SIZE) if tabulated else mean
        days = [
            self.scale.expected(at + shift, self.power, self.error_variance)
            for shift in ([0.0] if self.weekend is None else [0.0, self.weekend])
        ]
        shares = [shares[0] + shares[1]] if self.weekend is None else shares
        if np.ndim(shares[0]) == 0:
            days, shares = [np.tensordot(np.array(shares), days, 1)], [1.0]
        if tabulated:
            days = _interpolated(days, mean, low, high)
        total = days[0] * shares[0]
        if len(days) > 1:
            total += days[1] * shares[1]
        return total


@dataclass(frozen=True, eq=False)
class Episodic(Intake):
    """Its predictors are the amount's and the probability's. `weekend` is the latter's coefficient."""

    amount: Daily
    weekend: float | None
    signs = (1, 1)

    @np.errstate(over="ignore")
    def __call__(self, *predictors: Floats) -> Floats:
        odds = np.exp(-predictors[1])
        weekday = (1 - _WEEKEND_SHARE) / (1 + odds)
        weekend = _WEEKEND_SHARE / (1 + odds * np.exp(-(self.weekend or 0.0)))
        return self.amount.mixed(predictors[0], [weekday, weekend])


@dataclass(frozen=True, eq=False)
class Ratio(Intake):
    """A multiple of one daily intake over another."""

    numerator: Daily
    denominator: Daily
    multiple: float
    signs = (1, -1)

    def __call__(self, *predictors: Floats) -> Floats:
        return self.multiple * self.numerator(predictors[0]) / self.denominator(predictors[1])


@dataclass(frozen=True, eq=False)
class IntakeDistribution:
    """Each row's usual intake, where its predictors are normal with these means and one covariance.

    Attributes:
        means: A column for each predictor.
    """

    intake: Intake
    means: Floats
    covariance: Floats

    def nodes(self) -> tuple[Floats, Floats]:
        """Values (rows by nodes), and the nodes' probabilities. They suit smooth expectations only."""
        offsets, probabilities = self._rule
        return self.intake(*(self.means.T[:, :, None] + offsets[:, None, :])), probabilities

    def mean(self) -> Floats:
        means, row = self._distinct
        parts = (replace(self, means=means[block]) for block in blocks(len(means), _PEOPLE_AT_ONCE))
        return np.concatenate([np.dot(*part.nodes()) for part in parts])[row]

    def below(self, cut_offs: float | Floats) -> Floats:
        """Each row's chance of an intake at or under the cut-off, or its own cut-off. Smooth in both.

        Along the first axis intake rises, so the chance is a normal tail beyond the point at which it passes
        the cut-off. Quadrature is needed only across that axis.
        """
        if np.ndim(cut_offs) == 0:
            return np.asarray(self.below_each(np.reshape(cut_offs, 1))[0])
        if len(self._axes) == 1:
            return self._along_alone(np.asarray(cut_offs))
        keys, points, lines, _ = self._stacked_table
        limits, chances = self._limits(np.asarray(cut_offs)), []
        for block in blocks(len(limits), _PEOPLE_AT_ONCE):
            line, share, starts = self._places(self._centres[:, block])
            first, second = (
                np.interp(limits[block, None] + lines[own], keys, points) for own in (line, line + 1)
            )
            chances.append(ndtr(first + (second - first) * share - starts) @ self._across_rule[1])
        return np.concatenate(chances)

    def below_each(self, cut_offs: Floats) -> Floats:
        """A line of `below` for each cut-off."""
        if len(self._axes) == 1:
            return self._along_alone(cut_offs[:, None])
        keys, points, lines, _ = self._stacked_table
        crossings = np.interp(self._limits(cut_offs)[:, None] + lines, keys, points)
        rises = np.diff(crossings)
        chances = [
            ndtr(crossings.take(line, axis=1) + rises.take(line, axis=1) * share - starts)
            @ self._across_rule[1]
            for line, share, starts in self._distinct_places
        ]
        return np.hstack(chances).take(self._distinct[1], axis=1)

    def _along_alone(self, cut_offs: Floats) -> Floats:
        along, _, logs = self._table
        crossings = np.interp(np.log(np.maximum(cut_offs, 1e-300)), logs[0], along, -np.inf, np.inf)
        return np.asarray(ndtr(crossings - self._centres[0]))

    def _limits(self, cut_offs: Floats) -> Floats:
        return np.clip(np.log(np.maximum(cut_offs, 1e-300)), *self._stacked_table[3])

    def _places(self, centres: Floats) -> tuple[Ints, Floats, Floats]:
        """For each row's nodes across the axis, a line of the table and how far past it; and its centre."""
        across = self._table[1]
        position = (centres[1][:, None] + self._across_rule[0] - across[0]) / (across[1] - across[0])
        line = np.clip(position.astype(np.intp), 0, len(across) - 2)
        return line, position - line, centres[0][:, None]

    @property
    def _distinct_places(self) -> Iterable[tuple[Ints, Floats, Floats]]:
        """Kept for a percentile's many trials, unless they would fill the memory."""
        centres = self._distinct_centres
        if centres.shape[1] <= _PEOPLE_AT_ONCE:
            return self._kept_places
        return (self._places(centres[:, block]) for block in blocks(centres.shape[1], _PEOPLE_AT_ONCE))

    @cached_property
    def _kept_places(self) -> list[tuple[Ints, Floats, Floats]]:
        return [self._places(self._distinct_centres)]

    @cached_property
    def _distinct_centres(self) -> Floats:
        return np.asarray(np.linalg.solve(self._axes, self._distinct[0].T))

    @cached_property
    def _across_rule(self) -> tuple[Floats, Floats]:
        # Where the predictors pull against each other, the crossing bends sharply.
        opposed = self.covariance[0, 1] < 0 and isinstance(self.intake, Episodic)
        return _trapezoid(145 if opposed else 25)

    @cached_property
    def _stacked_table(self) -> tuple[Floats, Floats, Floats, tuple[float, float]]:
        """The lines end to end, so that one search inverts them all: keys, points, offsets and bounds."""
        along, across, logs = self._table
        low, high = logs.min() - 1, logs.max() + 1
        lines = np.arange(len(across)) * (high - low + 1)
        keys = np.pad(logs, ((0, 0), (1, 1)), constant_values=((0, 0), (low, high))) + lines[:, None]
        return keys.ravel(), np.tile(np.pad(along, 1, "edge"), len(across)), lines, (low, high)

    @cached_property
    def _distinct(self) -> tuple[Floats, Ints]:
        """The distinct rows of `means`, and which each row is. Covariates such as age and sex give few."""
        keys = self.means @ np.array([1, 1j])[: self.means.shape[1]]
        _, first, row = np.unique(keys, return_index=True, return_inverse=True)
        return self.means[first], row

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        """Offsets of each predictor, and their probabilities."""
        # Where Gauss-Hermite would not, the trapezoid rule follows a probability's steep rise.
        steps, chances = _trapezoid(33)
        others, weights = normal_nodes(1 if len(self._axes) == 1 else 7)
        grid = np.reshape(np.meshgrid(steps, others), (2, -1))[: len(self._axes)]
        return self._axes @ grid, np.outer(weights, chances).ravel()

    @cached_property
    def _axes(self) -> Floats:
        """A square root of the covariance. Intake rises along its first column, as steeply as it can."""
        spread = np.sqrt(np.maximum(np.diag(self.covariance), 1e-10))
        if len(spread) == 1:
            return spread[:, None]
        signs = np.array(self.intake.signs)
        correlation = np.clip(self.covariance[0, 1] * signs.prod() / spread.prod(), -0.9999, 0.9999)
        matrix = np.array([[1, correlation], [correlation, 1]])
        ends = self.means.mean(axis=0) + np.array([1, -1])[:, None, None] * np.diag(signs * spread)
        with np.errstate(all="ignore"):
            slopes = np.subtract(*np.log(self.intake(ends[..., 0], ends[..., 1])))
        along = matrix @ (np.where(np.isfinite(slopes), slopes, 1.0) + 1e-9)
        # With some of each predictor, the axis passes every cut-off, though a probability levels off.
        along = np.maximum(along, along.max() / 4)
        along /= np.sqrt(along @ np.linalg.solve(matrix, along))
        across = matrix @ [along[1], -along[0]] / np.sqrt(1 - correlation**2)
        return np.asarray(np.column_stack([along, across]) * (signs * spread)[:, None])

    @cached_property
    def _centres(self) -> Floats:
        return np.asarray(np.linalg.solve(self._axes, self.means.T))

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        """Points along and across the first axis, and the log of intake on each line along it."""
        sizes = [_TABLE_SIZE] if len(self._axes) == 1 else [512, 192]
        along, *others = (
            np.linspace(own.min() - _REACH - 1, own.max() + _REACH + 1, size)
            for own, size in zip(self._centres, sizes, strict=True)
        )
        grid = np.tensordot(self._axes, np.meshgrid(along, *others), 1).reshape(len(sizes), -1, len(along))
        with np.errstate(all="ignore"):
            logs = np.log(np.clip(np.nan_to_num(self.intake(*grid), nan=0.0), 1e-100, 1e100))
        return along, others[0] if others else np.zeros(1), np.maximum.accumulate(logs, axis=1)


def daily(params: Amounts, readings: Sequence[Readings], index: int) -> Daily:
    scale, weekend = params.scales[index], readings[index].weekend_effect(params.coefficients[index])
    assert scale is not None
    return Daily(scale, params.powers[index], params.within[index, index], weekend)


def episodic(params: TwoParts, readings: Readings) -> Episodic:
    amount = Daily(params.scale, params.power, params.within, readings.weekend_effect(params.amount))
    return Episodic(amount, readings.weekend_effect(params.probability))


def daily_given_recalls(
    params: Amounts, readings: Sequence[Readings], wanted: Sequence[int]
) -> tuple[list[Floats], Floats]:
    """One or two exposures' usual intakes (people by nodes) given all the recalls, and the probabilities."""
    means, covariances = params.person_effects(readings)
    first, last = wanted[0], wanted[-1]
    nodes, weights = normal_nodes(_NODES[len(wanted)])
    spread = np.sqrt(np.maximum(covariances[:, first, first], 1e-300))
    offsets = [np.outer(spread, nodes)]
    if len(wanted) == 2:
        slope = covariances[:, first, last] / spread
        left = np.sqrt(np.maximum(covariances[:, last, last] - slope**2, 0))
        offsets.append(
            np.outer(slope, np.repeat(nodes, len(nodes))) + np.outer(left, np.tile(nodes, len(nodes)))
        )
        weights = np.outer(weights, weights).ravel()
    intakes = []
    for index, offset in zip(wanted, offsets, strict=True):
        centre = readings[index].baseline(params.coefficients[index]) + means[:, index]
        values = daily(params, readings, index)(centre[:, None] + offset)
        intakes.append(np.repeat(values, len(weights) // values.shape[1], axis=1))
    return intakes, weights


def episodic_given_recalls(params: TwoParts, readings: Readings) -> tuple[Floats, Floats]:
    """Usual intakes (people by nodes) given the recalls, and their probabilities."""
    v, probabilities, u, spread = params.person_effects(readings)
    nodes, weights = normal_nodes(_AMOUNT_NODES)
    means = (readings.baseline(params.amount)[:, None] + u)[:, None, :] + (spread * nodes)[:, :, None]
    logits = (readings.baseline(params.probability)[:, None] + v)[:, None, :]
    values = episodic(params, readings)(means, logits)
    return values.reshape(len(v), -1), (probabilities[:, None, :] * weights[:, None]).reshape(len(v), -1)


@np.errstate(invalid="ignore")
def _interpolated(tables: Sequence[Floats], points: Floats, low: float, high: float) -> list[Floats]:
    """Linear in tables that run evenly from `low` to `high`. The arrays are large, so it works in place."""
    position = points - low
    position *= (_TABLE_SIZE - 1) / (high - low)
    index, found = position.astype(np.intp), []
    for table in tables:
        slopes = np.diff(table, append=table[-1])
        values = slopes.take(index, mode="clip")
        values *= position
        values += (table - slopes * np.arange(_TABLE_SIZE)).take(index, mode="clip")
        found.append(values)
    return found


@cache
def _trapezoid(count: int) -> tuple[Floats, Floats]:
    nodes = np.linspace(-_REACH, _REACH, count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
