"""People's repeated measurements, and the fixed terms of their model: covariates, occasions and weekend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from surveyrc.arrays import Floats, Ints, Mask, crossed
from surveyrc.errors import EstimationError
from surveyrc.linear_algebra import CrossProducts, Span, describe_dependency, inverses, row_blocks

_LEAST_CURVATURE = 1e-9


@dataclass(frozen=True, eq=False)
class Readings:
    """One exposure's measurements. Its coefficients are x's, the later occasions' and the weekend's.

    Attributes:
        x: A row of covariates for each person.
        values: A row for each occasion and a column for each person, NaN where it was not taken.
        weekend: 0 or 1, in the shape of `values`.
    """

    x: Floats
    values: Floats
    weekend: Floats | None = None

    @property
    def width(self) -> int:
        return int(self.x.shape[1]) + len(self.values) - 1 + (self.weekend is not None)

    def names(self, covariates: Sequence[str]) -> list[str]:
        occasions = [f"occasion[{index + 1}]" for index in range(1, len(self.values))]
        return [*covariates, *occasions, *["weekend"] * (self.weekend is not None)]

    def of(self, people: Ints | slice) -> "Readings":
        weekend = None if self.weekend is None else self.weekend[:, people]
        return Readings(self.x[people], self.values[:, people], weekend)

    def distinct(self) -> tuple[Ints, Ints]:
        """A person for each distinct set of covariates and values, and the set that each person has."""
        days = [self.values] if self.weekend is None else [self.values, self.weekend]
        columns = np.vstack([self.x.T, *days])
        kind, first = crossed(*(np.unique(column, return_inverse=True)[1] for column in columns))
        return first, kind

    def earliest(self) -> "Readings":
        """With only each person's first value."""
        first = np.isfinite(self.values).cumsum(axis=0) == 1
        return Readings(self.x, np.where(first, self.values, np.nan), self.weekend)

    def padded(self, occasions: int) -> "Readings":
        """With later occasions that nobody took."""
        more = (0, occasions - len(self.values)), (0, 0)
        weekend = None if self.weekend is None else np.pad(self.weekend, more)
        return Readings(self.x, np.pad(self.values, more, constant_values=np.nan), weekend)

    def baseline(self, coefficients: Floats) -> Floats:
        """Each person's linear predictor for a weekday on the first occasion."""
        return self.x @ coefficients[: self.x.shape[1]]

    def weekend_effect(self, coefficients: Floats) -> float | None:
        return None if self.weekend is None else float(coefficients[-1])

    def predictors(self, coefficients: Floats) -> Floats:
        """The linear predictor of each value."""
        occasions = np.append(0.0, coefficients[self.x.shape[1] :][: len(self.values) - 1])
        found = self.baseline(coefficients) + occasions[:, None]
        return np.asarray(found if self.weekend is None else found + coefficients[-1] * self.weekend)


class Terms:
    """One equation's fixed terms, in coordinates that are orthonormal over the values that it is fitted to.

    Attributes:
        features: A column for each person, of which every occasion's terms are combinations.
        loadings: Those combinations. The axes are occasion, feature and coordinate.
        back: Turns coordinates into coefficients. An occasion that nobody took gets 0.
    """

    def __init__(
        self, what: str, readings: Readings, used: Mask, weights: Floats, covariates: Sequence[str]
    ) -> None:
        occasions, width = len(used), readings.x.shape[1]
        own = Span(readings.x, weights)
        if involved := own.dependency():
            raise EstimationError(f"In {what}, {describe_dependency(covariates, involved)}. Remove a term.")
        days = np.zeros((0, len(weights))) if readings.weekend is None else readings.weekend
        self.features: Floats = np.vstack([(readings.x @ own.back).T, np.ones(len(weights)), days])
        self.loadings = np.zeros((occasions, len(self.features), readings.width))
        self.loadings[:, :width, :width] = np.eye(width)
        self.loadings[1:, width, width : width + occasions - 1] = np.eye(occasions - 1)
        self.loadings[: len(days), width + 1 :, -1] = np.eye(len(days))
        self._used, self._weights = used, weights
        self._person = np.nonzero(used)[1]
        span = Span(self._stacked(), weights[self._person])
        idle = {width + index - 1 for index in range(1, occasions) if not used[index].any()}
        if len(span.kept) + len(idle) < readings.width:
            kept = [index for index in range(readings.width) if index not in idle]
            matrix = self._stacked()[:, kept]
            matrix[:, :width] = readings.x[self._person]
            names = [readings.names(covariates)[index] for index in kept]
            problem = describe_dependency(names, Span(matrix, weights[self._person]).dependency())
            raise EstimationError(
                f"In {what}, {problem} among the {len(matrix):,} measurements that it is fitted to. Remove "
                "a term, or merge levels."
            )
        self.loadings = self.loadings @ span.back
        self.back: Floats = block_diag(own.back, np.eye(readings.width - width)) @ span.back

    @property
    def size(self) -> int:
        return len(self.back.T)

    def predictors(self, coordinates: Floats) -> Floats:
        return (self.loadings @ coordinates) @ self.features

    def total(self, values: Floats) -> Floats:
        """The sum over occasions and people of the values times their terms."""
        return np.tensordot(values @ self.features.T, self.loadings, 2)

    def by_person(self, values: Floats) -> Floats:
        """The same sum over occasions alone."""
        pairs = zip(values, self.loadings, strict=True)
        return np.asarray(sum((self.features * own).T @ loading for own, loading in pairs))

    def least_squares(self, values: Floats) -> Floats:
        weights = self._used * self._weights
        return self.total(weights * np.where(self._used, values, 0)) / float(weights.sum())

    def rank_test(self, cell: Ints) -> Callable[[Floats], Mask]:
        """A function that tells which rows of cell factors leave a coefficient undetermined."""
        weights, cells = self._weights[self._person], cell[self._person]
        products = CrossProducts(self._stacked(), weights / weights.sum(), cells)
        return lambda factors: inverses(products(factors[:, : cells.max() + 1]), _LEAST_CURVATURE)[1]

    def _stacked(self) -> Floats:
        stacked, start = np.empty((len(self._person), self.loadings.shape[-1])), 0
        for used, loading in zip(self._used, self.loadings, strict=True):
            for people in row_blocks(len(used)):
                own = self.features[:, people][:, used[people]].T
                np.matmul(own, loading, out=stacked[start : start + len(own)])
                start += len(own)
        return stacked
