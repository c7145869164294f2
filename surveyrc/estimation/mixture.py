"""The true exposure's distribution in a group of rows: the weighted mixture of each row's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from surveyrc.arrays import Floats, Ints, Mask, crossed, group_totals
from surveyrc.caching import cached_property
from surveyrc.calibration.marginal import Marginal
from surveyrc.calibration.sources.source import Source
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.errors import EstimationError, SpecificationError

_PRECISION = 1e-7  # of a percentile, in interquartile ranges
_MOST_SECANTS, _MOST_DOUBLINGS = 8, 200
# In interquartile ranges. A distribution of nodes rises in steps, which a wide window averages.
_SMOOTH_WINDOW, _STEPPED_WINDOW = 0.005, 0.15


def with_spread(source: Source, design: SurveyDesign, user: str) -> Source:
    """The source, fitted again if only then it estimates the exposure's spread. `user` is what needs that."""
    calibration = source.calibration
    if calibration.repeats and not calibration.needs_spread and source.marginal(source.estimate) is None:
        wider = replace(calibration, needs_spread=True)
        source = type(source)(wider, design, source.target.rows, source.others)
    marginal, name = source.marginal(source.estimate), calibration.name
    if marginal is None:
        raise SpecificationError(
            f"{user} needs the spread of the true {name}, but its calibration gives only the mean. "
            f"{source.spread_remedy}"
        )
    if not np.isfinite(marginal.locations).all():
        raise SpecificationError(
            f"{user} needs the distribution of {name} given the predictors alone, so distribution() of the "
            f"source {calibration.method_name!r} must give numbers for rows whose measurements are all NaN."
        )
    if len(marginal.axis.inner.variables) == 1 and marginal.axis.inner.name is None:
        raise SpecificationError(
            f"{user} gives values in the measurement's own units, but {calibration.parsed.response.text} "
            "cannot be undone. Use a logarithm or a positive power of it, or derive it as a column."
        )
    if source.regression is not None and len(np.unique(source.regression.y)) < 3:
        raise SpecificationError(
            f"{user} needs a continuous exposure, but the reference of {name} takes two values. For its "
            "prevalence, pool the mean of the calibrated values."
        )
    if marginal.variance <= 0:
        raise EstimationError(
            f"{user} needs the spread of the true {name}, which is estimated at zero: given the predictors, "
            "measurement error explains all that varies. Check the repeat, or error_variance, or widen the "
            "domain."
        )
    return source


@dataclass(frozen=True, eq=False)
class Tail:
    """The share past a cut-off, in the measurement's units: one, or one for each target row (NaN if none)."""

    above: bool
    cut_offs: Floats


class Cells:
    """Target rows that share a distribution and cut-offs. Covariates such as age and sex leave few integrals.

    Args:
        fitted: The target rows' distributions at the estimate.
        members: Rising places among the target rows.
    """

    def __init__(self, source: Source, fitted: Marginal, members: Ints, tails: Sequence[Tail] = ()) -> None:
        own = [tail.cut_offs for tail in tails if tail.cut_offs.ndim]
        self._cell, first = _cells([column[members] for column in (*source.x.T, *fitted.locations.T, *own)])
        self._members, self._rows, self._tails = members, members[first], tails
        self._cut_offs = [
            fitted.axis(t.cut_offs[self._rows] if t.cut_offs.ndim else t.cut_offs) for t in tails
        ]
        #: For the mean and each tail, the cells that count.
        self.counted = np.array(
            [np.broadcast_to(~np.isnan(own), len(first)) for own in [np.zeros(()), *self._cut_offs]]
        )
        self.fitted = self.under(fitted)

    def __len__(self) -> int:
        return len(self._rows)

    def of(self, members: Ints) -> Ints:
        return self._cell[np.searchsorted(self._members, members)]

    def under(self, marginal: Marginal) -> "Integrals":
        own = marginal.of(self._rows)
        below = [own.below(np.nan_to_num(cut_offs)) for cut_offs in self._cut_offs]
        tails = [
            1 - chance if tail.above else chance for tail, chance in zip(self._tails, below, strict=True)
        ]
        return Integrals(own, np.array([own.mean(), *tails]))


@dataclass(frozen=True, eq=False)
class Integrals:
    """The cells' distributions under one calibration. `terms` has their means, then each tail's chances."""

    marginal: Marginal
    terms: Floats


class Mixture:
    """F(t) = sum_i w_i P(X <= t | row i) / sum_i w_i. Its statistics are the mean, percentiles and tails.

    Each solves sum_i w_i (m_i - target) = 0, where m_i is the row's mean or chance.

    Args:
        cells: Those of the members, or of more rows.
        members: The group's places among the target rows, and `weights` their weights.
        shares: What lies under each percentile.
    """

    def __init__(self, cells: Cells, members: Ints, weights: Floats, shares: Sequence[float] = ()) -> None:
        self.cells, self.members, self._weights, self._shares = cells, members, weights, shares
        self._cell, self._fitted, self._axis = (
            cells.of(members),
            cells.fitted.marginal,
            cells.fitted.marginal.axis,
        )
        self._mass = group_totals(self._cell, weights, len(cells))
        self._counted = np.insert(cells.counted, [1] * len(shares), True, axis=0)

    @property
    def counts(self) -> Ints:
        """The rows behind each statistic."""
        return np.asarray(self._counted @ np.bincount(self._cell, minlength=len(self.cells)))

    @cached_property
    def estimate(self) -> Floats:
        return self._statistics(self.cells.fitted, self._mass, self._points)

    def under(self, integrals: Integrals, factors: Floats | None = None) -> Floats:
        """The statistics under any calibration, and with each member's weight times its factor."""
        mass = self._mass
        if factors is not None:
            mass = group_totals(self._cell, self._weights * factors, len(self.cells))
        if mass.sum() <= 0:
            return np.full(len(self._counted), np.nan)
        return self._statistics(integrals, mass, self._near(integrals.marginal, mass))

    def influence(self) -> Floats:
        """Each member's on each statistic, with the calibration held fixed."""
        terms = self._terms(self.cells.fitted)
        gaps = (terms - _averages(terms, self._counted, self._mass)[:, None]) * self._counted
        with np.errstate(all="ignore"):
            scaled = np.nan_to_num(gaps * (self._slopes / (self._counted @ self._mass))[:, None])
        return np.asarray(scaled.T[self._cell] * self._weights[:, None])

    def level(self, integrals: Integrals) -> Floats:
        """The statistics under a nearby calibration, to first order and but for a constant."""
        return _averages(self._terms(integrals), self._counted, self._mass) * self._slopes

    def below(self, values: Floats) -> Floats:
        """F at values in the measurement's units."""
        return np.array(list(map(_distribution_function(self._fitted, self._mass), self._axis(values))))

    def percentiles(self, shares: Floats) -> Floats:
        """Any others, in the measurement's units."""
        return self._axis.undone(self._points_of(shares.tolist()))

    def _terms(self, integrals: Integrals) -> Floats:
        """m, with a line for each statistic."""
        mean, *tails = integrals.terms
        return np.array([mean, *map(integrals.marginal.below, self._points), *tails])

    def _statistics(self, integrals: Integrals, mass: Floats, points: Floats) -> Floats:
        mean, *tails = _averages(integrals.terms, self.cells.counted, mass)
        return np.array([mean, *self._axis.undone(points), *tails])

    @cached_property
    def _points(self) -> Floats:
        """The percentiles, on the axis."""
        return self._points_of(self._shares)

    def _points_of(self, shares: Sequence[float]) -> Floats:
        function, (low, high) = _distribution_function(self._fitted, self._mass), self._quartiles
        starts = (low + high) / 2 + ndtri(shares) * self._spread / 1.35
        return np.array([_root(function, *own, self._spread / 4) for own in zip(shares, starts, strict=True)])

    @cached_property
    def _quartiles(self) -> tuple[float, float]:
        function = _distribution_function(self._fitted, self._mass)
        start = float(self._axis(self._mass @ self.cells.fitted.terms[0] / self._mass.sum()))
        step = np.sqrt(self._fitted.variance)
        return _root(function, 0.25, start, step), _root(function, 0.75, start, step)

    @cached_property
    def _spread(self) -> float:
        return max(self._quartiles[1] - self._quartiles[0], 0.1 * np.sqrt(self._fitted.variance))

    @cached_property
    def _window(self) -> float:
        return self._spread * (_SMOOTH_WINDOW if self._fitted.is_smooth else _STEPPED_WINDOW)

    @cached_property
    def _densities(self) -> Floats:
        function, window = _distribution_function(self._fitted, self._mass), self._window
        return np.array(
            [(function(at + window) - function(at - window)) / (2 * window) for at in self._points]
        )

    @cached_property
    def _slopes(self) -> Floats:
        """Each statistic's derivative in the average of its terms. A percentile's is -1 / density."""
        ends = self._axis.undone(self._points + 1e-4 * self._spread * np.array([[1], [-1]]))
        slopes = np.ones(len(self._counted))
        slopes[1 : 1 + len(self._shares)] = (ends[1] - ends[0]) / (2e-4 * self._spread * self._densities)
        return slopes

    @np.errstate(all="ignore")
    def _near(self, marginal: Marginal, mass: Floats) -> Floats:
        """The percentiles, which lie near the known ones. On the probit scale F is almost straight."""
        points, goals, shares = self._points.copy(), ndtri(self._shares), mass / mass.sum()
        slopes = self._densities * np.sqrt(2 * np.pi) * np.exp(goals**2 / 2)
        active, settled = np.arange(len(points)), np.zeros(len(points), dtype=bool)
        steps = earlier = None
        for _ in range(_MOST_SECANTS if self._fitted.is_smooth else 0):
            if not len(active):
                break
            gaps = ndtri(marginal.below_each(points[active]) @ shares) - goals[active]
            if steps is not None and earlier is not None:
                slopes = (gaps - earlier) / steps
            sound, steps = np.isfinite(gaps) & (slopes > 0) & (slopes < np.inf), -gaps / slopes
            points[active] += steps
            settled[active] = sound & (np.abs(steps) < 100 * _PRECISION * self._spread)
            going = sound & ~settled[active]
            active, steps, earlier = active[going], steps[going], gaps[going]
        function = _distribution_function(marginal, mass)
        for index in np.flatnonzero(~settled).tolist():
            points[index] = _root(function, self._shares[index], self._points[index], self._spread / 4)
        return points


def _cells(columns: Sequence[Floats]) -> tuple[Ints, Ints]:
    """Each row's cell, and each cell's first row."""
    size = len(columns[0])
    cell, first = np.zeros(size, dtype=np.intp), np.zeros(1, dtype=np.intp)
    for column in columns:
        if len(first) > size / 2:  # Too few rows are alike to repay the sorting.
            return np.arange(size), np.arange(size)
        if not np.array_equal(column[first][cell], column, equal_nan=True):
            cell, first = crossed(cell, np.unique(column, return_inverse=True)[1])
    return cell, first


def _averages(terms: Floats, counted: Mask, mass: Floats) -> Floats:
    totals = counted @ mass
    return np.asarray((terms * counted) @ mass / np.where(totals > 0, totals, np.nan))


def _distribution_function(cells: Marginal, mass: Floats) -> Callable[[float], float]:
    shares = mass / mass.sum()
    return lambda point: float(shares @ cells.below(np.asarray(point)))


def _root(function: Callable[[float], float], share: float, start: float, step: float) -> float:
    """Where a distribution function passes the share, or NaN. `step` is of the order of its spread."""
    from scipy.optimize import brentq

    under, precision = function(start) < share, _PRECISION * step
    for _ in range(_MOST_DOUBLINGS):
        end = start + (step if under else -step)
        if np.isnan(reached := function(end)):
            break
        if (reached < share) != under:
            return float(brentq(lambda point: function(point) - share, start, end, xtol=precision))
        start, step = end, 2 * step
    return np.nan
