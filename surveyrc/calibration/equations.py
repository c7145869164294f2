"""Weighted estimating equations: the unit from which every calibration's parameters are stacked."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from surveyrc.arrays import Floats, Ints, Mask, covariance_root
from surveyrc.caching import cached_property
from surveyrc.data.table import Table
from surveyrc.design.survey_design import SurveyDesign

Refitter: TypeAlias = Callable[[Floats], tuple[Floats, Mask]]
"""From rows of replicate factors to rows of parameters, NaN if there are none; and which lost rank."""


class EstimatingEquations:
    """Parameters a that solve sum_i w_i psi_i(a) = 0 over some validation rows (Stefanski and Boos 2002).

    Attributes:
        what: Words for messages, such as "the calibration of energy".
        external: The table that `rows` index, or None for the cohort.
        rows: Empty for equations that another study solved.
        informative: How many rows the scarcest parameter rests on, and `df` how many are to spare.
        influence: The derivative of a in each row's log weight: -(sum_i w_i dpsi_i/da)^-1 w_i psi_i.
        levels: Indicators of the factor levels, where predictions need every one of them.
        within: Whether imputations keep a at its estimate, and count its variance as within.
    """

    what: str
    external: Table | None = None
    rows: Ints = np.zeros(0, dtype=np.intp)
    informative: int
    df: int
    estimate: Floats
    influence: Floats
    levels: Mapping[str, Floats] | None = None
    within = False

    def refitter(self, group: Ints) -> Refitter:
        """`group` gives each of the rows its column among the factors."""
        raise NotImplementedError

    def covariance(self, design: SurveyDesign | None) -> Floats:
        """The design's. Without one, and in another study, that of independent rows."""
        if design is None or self.external is not None or not len(self.rows):
            return self.influence.T @ self.influence
        return design.linearisation(self.rows)(self.influence)

    @cached_property
    def polar_influence(self) -> tuple[Floats, Floats]:
        """The influence as orthonormal columns times a root of the covariance.

        Parametric draws for equations on shared rows are as correlated as those columns.
        """
        sizes = np.linalg.norm(self.influence, axis=0)
        left, _, right = np.linalg.svd(self.influence / np.where(sizes > 0, sizes, 1), full_matrices=False)
        return left @ right, self.influence.T @ left @ right

    def posterior(self, normals: Floats) -> Floats:
        """Draws from the estimate's large-sample normal distribution, given standard normals."""
        return self.estimate + normals @ self.polar_influence[1].T


class Given(EstimatingEquations):
    """Parameters from elsewhere. A root of their covariance stands in for the influence of rows we lack."""

    def __init__(self, estimate: Floats, covariance: Floats) -> None:
        self.estimate, self.influence = estimate, covariance_root(covariance)
