"""The least-squares fits on validation rows that every calibration is built from."""

from collections.abc import Mapping, Sequence

import numpy as np

from surveyrc.arrays import Floats, GroupSum, Ints, Mask, times
from surveyrc.caching import cached_property
from surveyrc.calibration.equations import EstimatingEquations, Refitter
from surveyrc.data.table import Table
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.errors import EstimationError, counted
from surveyrc.linear_algebra import CrossProducts, Span, describe_dependency, inverses, solve_where_determined

_LEAST_CURVATURE = 1e-9


class Regression(EstimatingEquations):
    """Weighted least squares. Its parameters are the coefficients a and then the residual variance s2:

        sum_i w_i x_i (y_i - x_i'a) = 0,    sum_i w_i (n / (n - p) (y_i - x_i'a)^2 - s2) = 0

    Args:
        weights: None for an unweighted fit.
        required: Columns that a refit must determine. Others that it leaves open keep their full-sample
            predictions.
    """

    def __init__(
        self,
        what: str,
        external: Table | None,
        rows: Ints,
        x: Floats,
        y: Floats,
        weights: Floats | None,
        required: Sequence[int] = (),
        levels: Mapping[str, Floats] | None = None,
        within: bool = False,
    ) -> None:
        self.what, self.external, self.rows, self.x, self.y = what, external, rows, x, y
        self.required, self.levels, self.within = list(required), levels, within
        self.weighted = weights is not None
        self.weights: Floats = (
            np.full(len(y), 1 / max(len(y), 1)) if weights is None else weights / weights.sum()
        )
        rank = min(x.shape[1], len(y))
        if len(y) > 1:
            self.span = Span(x, self.weights)
            rank = len(self.span.kept)
        self.informative, self.df = len(y), len(y) - rank
        if self.df < 1 or len(y) < 2:
            raise EstimationError(
                f"For {what}, {counted(len(y), 'row')} cannot determine {counted(x.shape[1], 'coefficient')} "
                "and a variance. Check which rows have the measurements, or use fewer covariates."
            )
        self.basis = x @ self.span.back
        coefficients = self.span.project(y[:, None])[0][:, 0]
        self.residuals = y - x @ coefficients
        self._inflation = len(y) / self.df
        self.estimate = np.append(coefficients, self._inflation * self.weights @ self.residuals**2)

    @cached_property
    def influence(self) -> Floats:  # type: ignore[override]
        coefficients = (self.basis * self.residuals[:, None]) @ self.span.back.T
        variance = self._inflation * self.residuals**2 - self.estimate[-1]
        return np.column_stack([coefficients, variance]) * self.weights[:, None]

    def covariance(self, design: SurveyDesign | None) -> Floats:
        """Of the coefficients: the design's, or else least squares' own."""
        if design is not None:
            return super().covariance(design)[:-1, :-1]
        return np.asarray(self.span.back @ self.span.back.T * self.estimate[-1] / len(self.y))

    def partial_r_squared(self, columns: list[int]) -> float:
        """The share of what the other columns leave that these explain."""
        others = np.delete(self.x, columns, axis=1)
        if not others.shape[1]:
            return self.explained(self.y)
        return self.explained(self.y - others @ Span(others, self.weights).project(self.y[:, None])[0][:, 0])

    def explained(self, before: Floats) -> float:
        """The share of `before`'s weighted sum of squares that the regression removes."""
        return float(1 - self.weights @ self.residuals**2 / (self.weights @ before**2 or 1.0))

    def refitter(self, group: Ints) -> Refitter:
        present, cell = np.unique(group, return_inverse=True)
        products = CrossProducts(np.column_stack([self.basis, self.residuals]), self.weights, cell)
        cell_weights = GroupSum(cell)(self.weights)

        def refit(factors: Floats) -> tuple[Floats, Mask]:
            factors = factors[:, present]
            sums, total = products(factors), factors @ cell_weights
            information, score = sums[:, :-1, :-1], sums[:, :-1, -1]
            inverse, lost = inverses(information, _LEAST_CURVATURE)
            shifts = times(inverse, score)
            for index in np.flatnonzero(lost):
                shift, open_ = solve_where_determined(information[index], score[index], _LEAST_CURVATURE)
                failed = not total[index] or self.span.undetermined(open_)[self.required].any()
                shifts[index] = np.nan if failed else shift
            left = np.maximum(sums[:, -1, -1] - np.sum(score * shifts, axis=1), 0)
            variance = self._inflation * left / np.where(total > 0, total, np.nan)
            return np.column_stack([self.estimate[:-1] + shifts @ self.span.back.T, variance]), lost

        return refit

    @cached_property
    def polar_influence(self) -> tuple[Floats, Floats]:
        scores = self.basis * (self.weights * self.residuals)[:, None]
        spread = np.sqrt(self.estimate[-1]) or 1.0
        left, sizes, right = np.linalg.svd(
            np.column_stack([scores, self.influence[:, -1] / spread]), full_matrices=False
        )
        rank = scores.shape[1]
        if self.weighted:
            root = ((right.T * sizes) @ right)[:rank] * np.sqrt(self._inflation)
        else:
            root = np.eye(rank, rank + 1) * np.sqrt(self.estimate[-1] / len(self.y))
        return left @ right, self.span.back @ root

    def posterior(self, normals: Floats) -> Floats:
        """Normal-inverse-chi-squared draws, from standard normals. If weighted, with a robust covariance."""
        from scipy.special import chdtri, ndtr

        ratio = self.df / chdtri(self.df, ndtr(normals[:, -1]))
        coefficients = self.estimate[:-1] + np.sqrt(ratio)[:, None] * (normals @ self.polar_influence[1].T)
        return np.column_stack([coefficients, ratio * self.estimate[-1]])


def check_full_rank(regression: Regression, names: list[str]) -> None:
    if involved := regression.span.dependency():
        raise EstimationError(
            f"In {regression.what}, {describe_dependency(names, involved)} among the {len(regression.y):,} "
            "validation rows. Remove a term, or merge levels."
        )
    if regression.y.min() == regression.y.max():
        raise EstimationError(
            f"The reference in {regression.what} is the same in every validation row. Check the formula."
        )
