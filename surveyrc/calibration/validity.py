"""What a calibration paper reports of a self-report X* (Kipnis et al. 2003; Neuhouser et al. 2008).

    attenuation factor = cov(X, X* | Z) / var(X* | Z)
    correlation        = cov(X, X* | Z) / sqrt(var(X* | Z) var(X | Z))
    true R-squared     = var(Xhat) / var(X)

Z is the rest of the calibration's terms. Each is a function of five `Moments`, and has its error from theirs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.calibration.equations import EstimatingEquations
from surveyrc.calibration.regression import Regression
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.linear_algebra import Span
from surveyrc.parallel import side_by_side

NAMES = ("attenuation_factor", "correlation", "true_r_squared")
_STEP = 1e-4  # of a parameter's standard error
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Moments:
    """cov(X, X* | Z), var(X* | Z), var(X | Z), var(Xhat) and var(X). NaN where one is not known.

    Attributes:
        influences: Parts that add up to each row's influence, on one study's rows. None stands for rows that
            are independent of those.
    """

    values: Floats
    influences: Sequence[tuple[Ints | None, Floats]]

    def validity(self, design: SurveyDesign | None) -> dict[str, tuple[float, ...]]:
        """Each estimate that exists, and its standard error: the design's, or else for independent rows."""
        shared, reported, true, calibrated, total = self.values
        with np.errstate(all="ignore"):
            scale = np.sqrt(reported * true)
            estimates = np.array([shared / reported, shared / scale, calibrated / total])
            slopes = [
                {0: 1 / reported, 1: -estimates[0] / reported},
                {0: 1 / scale, 1: -estimates[1] / (2 * reported), 2: -estimates[1] / (2 * true)},
                {3: 1 / total, 4: -estimates[2] / total},
            ]
        possible = np.array([True, abs(estimates[1]) <= 1 + _ROUNDING, 0 <= estimates[2] <= 1 + _ROUNDING])
        return {
            NAMES[index]: (float(estimates[index]), self._error(slopes[index], design))
            for index in np.flatnonzero(possible & np.isfinite(estimates))
        }

    def _error(self, slopes: dict[int, float], design: SurveyDesign | None) -> float:
        parts = [(rows, own[:, list(slopes)] @ list(slopes.values())) for rows, own in self.influences]
        variance = sum(float(own @ own) for rows, own in parts if rows is None)
        rows, values = (
            np.concatenate(found) for found in zip(*(p for p in parts if p[0] is not None), strict=True)
        )
        rows, place = np.unique(rows, return_inverse=True)
        summed = np.bincount(place, values).astype(float)[:, None]
        return float(
            np.sqrt(
                variance + (summed.T @ summed if design is None else design.linearisation(rows)(summed))[0, 0]
            )
        )


def from_reference(
    main: Regression, own: Sequence[int], column: int | None, error: Regression | float | None
) -> Moments:
    """On the validation rows, where X's variances are the reference's less its `error` variance.

    `column` is the self-report's, and `own` are all that are made from it.
    """
    size, weights = len(main.y), main.weights
    residuals, rank = _adjustment(np.delete(main.x, own, axis=1), weights)
    report, y = residuals(np.full(size, np.nan) if column is None else main.x[:, column]), residuals(main.y)
    spread = (main.y - weights @ main.y) ** 2
    terms = np.column_stack([report * y, report**2, y**2, spread - main.residuals**2, spread])
    values = weights @ terms
    influences: list[tuple[Ints | None, Floats]] = [(main.rows, weights[:, None] * (terms - values))]
    # A mean square about a fit holds only this share of the error's variance.
    held = np.array([0, 0, 1 - rank / size, 0, 1 - 1 / size])
    if isinstance(error, Regression):
        influences.append((error.rows, -np.outer(error.influence[:, -1], held)))
        error = float(error.estimate[-1])
    return Moments(
        np.where(held > 0, values - held * (np.nan if error is None else error), values), influences
    )


def from_distribution(
    spread_at: Callable[[Floats], Floats],
    parts: Sequence[EstimatingEquations],
    report: Floats | None,
    z: Floats,
    rows: Ints,
    weights: Floats,
) -> Moments:
    """On cohort rows. `spread_at` gives X's conditional mean and variance, as columns, at some parameters."""
    weights = weights / weights.sum()
    residuals = _adjustment(z, weights)[0]
    reported = residuals(np.full(len(rows), np.nan) if report is None else report)

    def terms(params: Floats) -> Floats:
        mean, variance = spread_at(params).T
        adjusted, spread = residuals(mean), (mean - weights @ mean) ** 2
        return np.column_stack(
            [reported * adjusted, reported**2, adjusted**2 + variance, spread, spread + variance]
        )

    estimate = np.concatenate([part.estimate for part in parts])
    fitted = terms(estimate)
    values, start = weights @ fitted, 0
    influences: list[tuple[Ints | None, Floats]] = [(rows, weights[:, None] * (fitted - values))]
    for part in parts:
        sizes = _STEP * np.linalg.norm(part.influence, axis=0)
        slopes = np.zeros((len(sizes), len(values)))
        free = np.flatnonzero(sizes > 0)
        moved = estimate + sizes[free, None] * np.eye(len(estimate))[start + free]
        for index, found in zip(
            free, side_by_side(lambda params: weights @ terms(params), list(moved)), strict=True
        ):
            slopes[index] = (found - values) / sizes[index]
        in_cohort = part.external is None and len(part.rows)
        influences.append((part.rows if in_cohort else None, part.influence @ slopes))
        start += len(sizes)
    return Moments(values, influences)


def _adjustment(z: Floats, weights: Floats) -> tuple[Callable[[Floats], Floats], int]:
    """What gives a column's residuals on a constant and `z`, and how many terms that fits."""
    z = np.column_stack([np.ones(len(z)), z])
    basis = z @ Span(z, weights).back
    return lambda column: column - basis @ ((weights * column) @ basis), basis.shape[1]
