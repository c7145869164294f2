"""Strict, design-based tests for the faults that every fit is screened for.

Each takes the largest of the design's variance, that of independent rows, and where it is known the variance
under the hypothesis. Few PSUs, an fpc or a few heavy rows would each make one of those too small.
"""

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.calibration.regression import Regression
from surveyrc.checklist.significance import ALPHA, wald_p
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.linear_algebra import row_blocks, weighted_product
from surveyrc.results.intervals import Reference

STRICT = 0.01
FEWEST_ROWS = 10


def variances(influence: Floats, design: SurveyDesign | None, rows: Ints) -> Floats:
    """Of each column's total. Without a design, the rows are another study's."""
    own = np.einsum("ij,ij->j", influence, influence)
    return np.asarray(np.maximum(own, np.diag(design.linearisation(rows)(influence))) if design else own)


def degrees_of_freedom(design: SurveyDesign | None, rows: Ints) -> float:
    by_design = design and (design.df(rows) or design.df(np.flatnonzero(design.active)))
    return by_design or len(rows) - 1


def separate_p(estimates: Floats, variance: Floats, df: float) -> Floats:
    """That each estimate is zero. 1 where that cannot be tested."""
    return np.where(variance > 0, np.nan_to_num(Reference(df, 1 - ALPHA).p(estimates, variance), nan=1), 1)


def any_p(
    estimates: Floats, influence: Floats, design: SurveyDesign | None, rows: Ints, floor: Floats | float = 0.0
) -> float:
    """That all the estimates are zero, by Bonferroni's bound. `floor` is their variance if they are."""
    variance = np.maximum(variances(influence, design, rows), floor)
    return corrected(separate_p(estimates, variance, degrees_of_freedom(design, rows)))


def mean_p(
    scores: Floats, weights: Floats, design: SurveyDesign | None, rows: Ints, floor: float = 0.0
) -> float:
    """That the scores' mean is zero. `floor` is their variance under normality."""
    shares = weights / weights.sum()
    mean = shares @ scores
    influence = (shares * (scores - mean))[:, None]
    return any_p(np.array([mean]), influence, design, rows, floor * shares @ shares)


def joint_p(estimates: Floats, influence: Floats, design: SurveyDesign | None, rows: Ints) -> float:
    """That all the estimates are zero. Where they are many for the design's df, by Bonferroni's bound."""
    df = degrees_of_freedom(design, rows)
    if len(estimates) == 1 or 4 * len(estimates) > df:
        return any_p(estimates, influence, design, rows)
    covariances = [influence.T @ influence, *([design.linearisation(rows)(influence)] if design else [])]
    return float(np.max(np.nan_to_num([wald_p(estimates, c, df) for c in covariances], nan=1)))


def corrected(p: Floats) -> float:
    """The smallest p, with Bonferroni's correction."""
    return float(min(np.min(p, initial=1) * max(len(p), 1), 1))


def left_out_influence(regression: Regression) -> Floats:
    """Each row's effect on the coefficients when it is left out (HC3), which suits small groups."""
    leverage = np.einsum("ij,ij->i", regression.basis, regression.basis) * regression.weights
    return np.asarray(regression.influence[:, :-1] / np.maximum(1 - leverage, 1e-6)[:, None])


def standardised(x: Floats, weights: Floats) -> Floats:
    """With a weighted mean of 0 and variance of 1. A constant column becomes 0."""
    shares = weights / weights.sum()
    mean = shares @ x
    centred = x - mean
    spread = np.sqrt(sum(shares[rows] @ centred[rows] ** 2 for rows in row_blocks(len(x))))
    centred /= np.where(spread > 1e-10 * np.abs(mean), spread, np.inf)
    return np.asarray(centred)


class Adjustment:
    """Takes a constant and some columns out of others. Cross-products are quick, and enough for a test."""

    def __init__(self, x: Floats, weights: Floats) -> None:
        self._shares, self._x = weights / weights.sum(), standardised(x, weights)
        sizes, axes = np.linalg.eigh(weighted_product(self._x, self._shares, self._x))
        kept = sizes > 1e-10
        self._back = axes[:, kept] / np.sqrt(sizes[kept])
        self.rank = int(kept.sum()) + 1

    @property
    def basis(self) -> Floats:
        """Orthonormal under the weights, and without the constant."""
        return np.asarray(self._x @ self._back)

    def __call__(self, y: Floats) -> Floats:
        centred = y - self._shares @ y
        products = weighted_product(self._x, self._shares, centred.reshape(len(y), -1))
        centred -= (self._x @ (self._back @ (self._back.T @ products))).reshape(y.shape)
        return np.asarray(centred)
