"""The normal model of one or more exposures' repeated measurements, each perhaps on a Box-Cox scale."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from surveyrc.arrays import Floats, GroupSum, Ints, Mask, crossed
from surveyrc.calibration.usual_intake.box_cox import BoxCox, power_series, power_slope, transformed
from surveyrc.calibration.usual_intake.mixed_model import Contributions, MixedModel, factor, triangle
from surveyrc.calibration.usual_intake.quasi_newton import Objective
from surveyrc.calibration.usual_intake.terms import Readings, Terms
from surveyrc.linear_algebra import CrossProducts, row_blocks

_DEGREE = 8
_RADIUS = 0.8  # The largest change of power times log recall, at which the series errs by 4e-8.
_MOST_SUMS = 100_000  # for one refit
_FIRST_POWER = 0.3


@dataclass(frozen=True, eq=False)
class Amounts:
    """The parameters of an `AmountModel`, by exposure. `between` is var(u) and `within` is var(e)."""

    scales: Sequence[BoxCox | None]
    coefficients: Sequence[Floats]
    powers: Sequence[float]
    between: Floats
    within: Floats

    def residuals(self, readings: Sequence[Readings]) -> Floats:
        """u + e, or NaN. The axes are exposure, occasion and person."""
        found = []
        for own, scale, power, coefficients in zip(
            readings, self.scales, self.powers, self.coefficients, strict=True
        ):
            values = own.values if scale is None else transformed(scale.logs(own.values), power)
            found.append(values - own.predictors(coefficients))
        return np.array(found)

    def person_effects(self, readings: Sequence[Readings]) -> tuple[Floats, Floats]:
        """The mean (people by exposures) and covariance of each person's u, given their measurements."""
        residuals = self.residuals(readings)
        count, occasions, size = residuals.shape
        residuals = residuals.reshape(-1, size)
        patterns = _Patterns(np.isfinite(residuals))
        shared = np.repeat(self.between, occasions, axis=1)
        gains = shared @ patterns.precisions(self.between, self.within)[0]
        means, known = np.empty((size, count)), np.where(np.isnan(residuals), 0.0, residuals)
        for gain, people in zip(gains, patterns.people, strict=True):
            means[people] = (gain @ known.take(people, axis=1)).T
        return means, (self.between - gains @ shared.T)[patterns.code]

    def reliability(self, readings: Sequence[Readings]) -> float:
        """The mean share of the first exposure's var(u) that a person's measurements explain."""
        return float(1 - self.person_effects(readings)[1][:, 0, 0].mean() / self.between[0, 0])


class AmountModel(MixedModel):
    """g_a(R_aij) = z_i'b_a + d_aj + w_a weekend_ij + u_ai + e_aij, for exposure a, person i and occasion j.

    d_a1 = 0. The vectors u_i and e_ij are normal across exposures, each with a free covariance (Tooze et al.
    2006, for one). The likelihood has the transform's Jacobian, and
    stays right when taking a repeat depends on the earlier measurements (Rubin 1976).

    Args:
        readings: For each exposure, with the same people and number of occasions.
        scales: For each exposure its transform, or None for the values as they are.
        covariates: For each exposure, the names of its x.
        error_variance: var(e) where it is known, for one exposure on one occasion.
    """

    _precision = 1e-7

    def __init__(
        self,
        what: str,
        rows: Ints,
        readings: Sequence[Readings],
        scales: Sequence[BoxCox | None],
        weights: Floats,
        covariates: Sequence[Sequence[str]],
        levels: Mapping[str, Floats],
        error_variance: float | None = None,
    ) -> None:
        self.scales, self._known = scales, [] if error_variance is None else [np.full((1, 1), error_variance)]
        self._free = [index for index, scale in enumerate(scales) if scale and scale.power is None]
        self._taken: Mask = np.isfinite([own.values for own in readings])
        # Logs where the power is estimated, and otherwise what the model is for.
        self._values = np.nan_to_num(
            [
                own.values if scale is None else transformed(scale.logs(own.values), scale.power or 0.0)
                for own, scale in zip(readings, scales, strict=True)
            ]
        )
        self._patterns = _Patterns(self._taken.reshape(-1, len(rows)))
        terms = [
            Terms(what, own, taken, weights, names)
            for own, taken, names in zip(readings, self._taken, covariates, strict=True)
        ]
        repeated = [] if self._known else list(self._taken.sum(axis=1) > 1)
        orders = [len(scales)] * (2 - len(self._known))
        super().__init__(what, rows, weights, levels, terms, len(self._free), orders, repeated)

    def unpack(self, params: Floats) -> Amounts:
        coefficients, estimated, covariances = self._unpacked(params)
        powers = [1.0 if scale is None else scale.power or 0.0 for scale in self.scales]
        for index, power in zip(self._free, estimated, strict=True):
            powers[index] = float(power)
        return Amounts(self.scales, coefficients, powers, *covariances, *self._known)

    def _start(self) -> Floats:
        powers = np.full(len(self._free), _FIRST_POWER)
        values = self._transformed(powers)
        coordinates = [terms.least_squares(own) for terms, own in zip(self._terms, values, strict=True)]
        residuals = self._residuals(values, coordinates)
        total = np.sum(
            (residuals * self._weights) @ residuals.swapaxes(1, 2) * np.eye(values.shape[1]), (1, 2)
        )
        half = factor(np.diag(total / (self._taken.sum(axis=1) @ self._weights) / 2 + 1e-300))
        return np.concatenate([*coordinates, powers, *[half] * len(self._orders)])

    def _failure(self, point: Floats) -> str:
        if len(self.scales) > 1:
            return (
                "Check that no exposure's measurements are a copy or a sum of the others', and that enough "
                "people have them on the same days."
            )
        return "Check that the repeats are not copies of the first measurement" + (
            ", and look for extreme values, or fix the power with box_cox." if self._free else "."
        )

    def _transformed(self, powers: Floats) -> Floats:
        values = self._values.copy()
        for index, power in zip(self._free, powers, strict=True):
            values[index] = transformed(values[index], power)
        return values

    def _residuals(self, values: Floats, coordinates: Sequence[Floats]) -> Floats:
        means = [terms.predictors(own) for terms, own in zip(self._terms, coordinates, strict=True)]
        return np.asarray((values - np.array(means)) * self._taken)

    def _contributions(self, point: Floats) -> Contributions:
        *coordinates, powers = self._coordinates(point)
        values, patterns = self._transformed(powers), self._patterns
        residuals = self._residuals(values, coordinates)
        precisions, log_determinants = patterns.precisions(*self._covariances(point), *self._known)
        flat = residuals.reshape(-1, len(self.rows))
        scaled: Floats = np.empty(flat.shape)
        for precision, people in zip(precisions, patterns.people, strict=True):
            scaled[:, people] = precision @ flat[:, people]
        log_likelihood = -(log_determinants[patterns.code] + np.sum(flat * scaled, axis=0)) / 2
        scaled, by_rest = scaled.reshape(residuals.shape), []
        for index, power in zip(self._free, powers, strict=True):
            logs = self._values[index]
            log_likelihood += power * logs.sum(axis=0)
            by_rest.append(np.sum(logs - scaled[index] * power_slope(logs, values[index], power), axis=0))
        first, second = np.triu_indices(len(scaled))
        sums, halves = scaled.sum(axis=1), np.where(first == second, 0.5, 1.0)[:, None]
        squares = [sums[first] * sums[second] * halves, np.sum(scaled[first] * scaled[second], 1) * halves]
        by_covariance = np.vstack(squares) - _by_triangles(precisions, len(scaled)).T[:, patterns.code]
        rest = np.vstack([*by_rest, by_covariance])[: len(point) - self._stops[-1]]
        return Contributions(log_likelihood, list(scaled), rest)

    def _shortcut(self, point: Floats, cell: Ints) -> Callable[[Floats], Objective] | None:
        """The likelihood from each cell's sums of products, with no further look at the people.

        Residuals are linear in the features, their own values at the point, and the transform's series.
        """
        *coordinates, powers = self._coordinates(point)
        count, occasions, _ = self._values.shape
        fixed = sum(len(terms.features) for terms in self._terms)
        width = fixed + occasions * (count + _DEGREE * len(powers))
        if len(self._patterns.people) * width**2 > _MOST_SUMS:
            return None
        logs = self._values[self._free]
        residuals = self._residuals(self._transformed(powers), coordinates)

        def features(people: Ints) -> Floats:
            found = np.empty((len(people), width))
            for block in row_blocks(len(people)):
                some = people[block]
                series = (
                    power_series(own[:, some], power, _DEGREE)
                    for own, power in zip(logs, powers, strict=True)
                )
                lines = [*(terms.features[:, some] for terms in self._terms), *residuals[..., some]]
                found[block] = np.vstack([*lines, *(own.reshape(-1, len(some)) for own in series)]).T
            return found

        # How each residual's combination of the features changes with each coordinate, and each series term.
        by_coordinate = np.zeros((self._stops[-1], count, occasions, width))
        by_term = np.zeros((len(powers), _DEGREE, count, occasions, width))
        for day in range(occasions):
            joined = block_diag(*(terms.loadings[day].T for terms in self._terms))
            owner = np.repeat(np.arange(count), [terms.size for terms in self._terms])
            by_coordinate[np.arange(len(owner)), owner, day, :fixed] = -joined
        for place, index in enumerate(self._free):
            for order in range(_DEGREE):
                first = fixed + occasions * (count + place * _DEGREE + order)
                by_term[place, order, index] = np.eye(occasions, width, first)
        changes = np.vstack([own.reshape(-1, count * occasions * width) for own in (by_coordinate, by_term)])
        at_point = np.eye(count * occasions, width, fixed)
        cells = [cell[people] for people in self._patterns.people]
        products = [
            CrossProducts(features(people), self._weights[people], own)
            for people, own in zip(self._patterns.people, cells, strict=True)
        ]
        marks = self._patterns.code[:, None] == np.arange(len(cells))
        totals = GroupSum(cell, weights=self._weights)(np.hstack([marks, logs.sum(axis=1).T]))
        radii, orders = _RADIUS / np.abs(logs).max(axis=(1, 2)), np.arange(1, _DEGREE + 1)

        def build(factors: Floats) -> Objective:
            pairs = zip(products, cells, strict=True)
            sums = np.stack([total(factors[:, : own.max() + 1]) for total, own in pairs], axis=1)
            sizes, jacobians = np.split(factors @ totals, [len(cells)], axis=1)

            def objective(points: Floats, which: Ints) -> tuple[Floats, Floats]:
                moves, shifts = np.split((points - point)[:, : self._back.shape[1]], self._stops[-1:], axis=1)
                terms = np.hstack([moves, (shifts[..., None] ** orders).reshape(len(points), -1)])
                mixing = (at_point + (terms @ changes).reshape(-1, *at_point.shape))[:, None]
                precisions, log_determinants = self._patterns.precisions(
                    *self._covariances(points), *self._known
                )
                scaled = precisions @ mixing @ sums[which]
                squares = scaled @ mixing.swapaxes(-1, -2)
                values = np.trace(squares, axis1=-2, axis2=-1) + sizes[which] * log_determinants
                values = np.sum(jacobians[which] * shifts, axis=1) - values.sum(axis=1) / 2
                slopes = -scaled.sum(axis=1).reshape(len(points), -1) @ changes.T
                by_move, by_series = np.split(slopes, self._stops[-1:], axis=1)
                by_series = by_series.reshape(*shifts.shape, _DEGREE)
                by_power = jacobians[which] + np.sum(
                    by_series * orders * shifts[..., None] ** (orders - 1), -1
                )
                excess = squares @ precisions - sizes[which][..., None, None] * precisions
                gradients = np.hstack([by_move, by_power, _by_triangles(excess.sum(axis=1), count)])
                gradients[(np.abs(shifts) > radii).any(axis=1)] = np.nan
                return values, self._by_factors(points, gradients[:, : len(point)])

            return objective

        return build


class _Patterns:
    """People grouped by which measurements they have. `taken` has each exposure's occasions in turn."""

    def __init__(self, taken: Mask) -> None:
        self.code, first = crossed(*np.packbits(taken, axis=0).astype(np.intp))
        self._taken = taken[:, first].T
        order = np.argsort(self.code.astype(np.min_scalar_type(len(first))), kind="stable")
        self.people = np.split(order, np.cumsum(np.bincount(self.code))[:-1])

    def precisions(self, between: Floats, within: Floats) -> tuple[Floats, Floats]:
        """Each pattern's inverse covariance, with zeros for what it lacks, and the log determinant."""
        size = self._taken.shape[1]
        days = np.eye(size // between.shape[-1])[:, None, :]
        whole = between[..., :, None, :, None] + within[..., :, None, :, None] * days
        both = self._taken[:, :, None] & self._taken[:, None, :]
        covariances = np.where(both, whole.reshape(*between.shape[:-2], 1, size, size), np.eye(size))
        signs, logs = np.linalg.slogdet(covariances)
        usable = ((signs > 0) & np.isfinite(logs))[..., None, None]
        inverses = np.linalg.inv(np.where(usable, covariances, np.eye(size)))
        return np.where(usable, inverses * both, np.nan), logs


def _by_triangles(matrices: Floats, count: int) -> Floats:
    """The derivatives of trace(matrix V) / 2 in the triangles of var(u) and var(e)."""
    blocks = matrices.reshape(*matrices.shape[:-2], *[count, matrices.shape[-1] // count] * 2)
    halves = 1 - np.eye(count) / 2
    sums = blocks.sum(axis=(-3, -1)), np.trace(blocks, axis1=-3, axis2=-1)
    return np.concatenate([triangle(own * halves) for own in sums], axis=-1)
