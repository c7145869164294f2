"""What the estimator, the checklist and the report may ask of any source, with the usual answers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from surveyrc.arrays import Floats, Ints, Mask
from surveyrc.caching import cached_property
from surveyrc.calibration.distribution import Distribution
from surveyrc.calibration.equations import EstimatingEquations
from surveyrc.calibration.marginal import Marginal, NormalMarginal
from surveyrc.calibration.regression import Regression, check_full_rank
from surveyrc.calibration.specification import Specification
from surveyrc.calibration.transform import Transform
from surveyrc.calibration.validation import Validation
from surveyrc.calibration.validity import Moments, from_distribution
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.formulas.columns import ModelColumns
from surveyrc.formulas.expressions import Scope
from surveyrc.formulas.rows import missing_values
from surveyrc.linear_algebra import Span


class Source:
    """A calibration, fitted and ready to predict for the cohort rows of `target`.

    A subclass gives the two halves of `CalibrationSource`: `equations`, and `distribution`.

    Attributes:
        method: With `origin`, the name under which results record the source.
        description: For the summary. `methods` goes into the methods paragraph, filled from the result.
        linear: Whether the mean is `x` times the first parameters, which opens the fast paths.
        in_cohort: Whether the validation rows are the cohort's own.
        uses_own_readings: Whether a row's own readings are the error-prone measurement, and no term is.
        unbiased_readings: Whether the validation's readings are unbiased on the exposure's scale.
        unbiased_on_scale: Whether the true value is the readings' mean on that scale, and not in their units.
        options: Those that no other source takes.
        others: The other calibrations of the same model.
        caveat: What must stand beside every effect. `on_trust` is the checklist's evidence and remedy, for a
            source without validation rows.
        x: The formula's matrix for the target rows.
        parts: The equations whose parameters, in order, are the source's.
        regression: Least squares of the reference on the formula's terms, which the checks examine.
    """

    method, origin, description, methods = "regression", "internal", "", ""
    prediction, strength, r_squared_of = "Calibrated value", "partial R-squared", ""
    independent_of: str | None = "the self-report's"
    caveat, on_trust = "", ("", "")
    linear, in_cohort, uses_own_readings = False, True, False
    weighted_by_default, unbiased_readings = False, True
    unbiased_on_scale = True
    spread_remedy = "Give the calibration repeat or error_variance."
    options: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    validation: Validation | None = None
    regression: Regression | None = None

    def __init__(
        self,
        calibration: Specification,
        design: SurveyDesign,
        rows: Ints,
        others: Sequence[Specification] = (),
    ) -> None:
        self.calibration, self.target = calibration, Scope(design.table, rows, calibration.role)
        self.others, self.population = others, replace(self.target, rows=np.flatnonzero(design.active))
        self.parts = self.fit(design)
        self.estimate: Floats = np.concatenate([part.estimate for part in self.parts])

    @classmethod
    def problems(cls, calibration: Specification) -> Iterator[str]:
        """What is wrong with the options for this source, each to follow "The calibration of NAME"."""
        if not calibration.parsed.terms:
            yield "has no terms. Add the self-report"

    @classmethod
    def check_beside(cls, calibration: Specification, others: list[Specification]) -> None:
        """Refuses the other calibrated exposures of a model, if this source is wrong beside them."""

    @classmethod
    def unpredictable(cls, calibration: Specification, design: SurveyDesign) -> list[tuple[str, Mask]]:
        """The cohort rows that get no value, by reason."""
        return missing_values(design.table, calibration.parsed.factors, calibration.role)

    def study(self, design: SurveyDesign) -> Validation:
        return Validation.in_cohort(self.calibration, design)

    def fit(self, design: SurveyDesign) -> list[EstimatingEquations]:
        self.validation = validation = self.study(design)
        self.regression = self.regress(validation)
        return self.equations(validation, self.regression)

    def regress(self, validation: Validation) -> Regression:
        formula, scope = self.calibration.parsed, validation.scope
        self.warnings += validation.warnings
        self.columns = ModelColumns.learn(formula.terms, formula.intercept, scope, self.population)
        # The cohort comes first, so that a bad value is counted there and its remedy mends both.
        self.x, x = self.columns.matrix(self.target), self.columns.matrix(scope)
        if self.calibration.align:
            x = self._without_redundant(x)
        regression = validation.regression(
            self.calibration.role,
            slice(None),
            x,
            self.response(validation),
            levels=self.columns.level_names(scope),
        )
        check_full_rank(regression, self.columns.names)
        return regression

    def _without_redundant(self, x: Floats) -> Floats:
        """A term that `align` adds may repeat another in a new coding, or cross levels that never meet."""
        if Span(x, np.ones(len(x))).dependency():
            both = np.vstack([x, self.x])
            kept = Span(both, np.ones(len(both))).kept
            self.columns, self.x, x = self.columns.only(kept), self.x[:, kept], x[:, kept]
        return x

    def response(self, validation: Validation) -> Floats:
        return validation.reference

    def equations(self, validation: Validation, regression: Regression) -> list[EstimatingEquations]:
        raise NotImplementedError

    def distribution(self, params: Floats) -> Distribution:
        """Of the true exposure X in each target row, given what was measured."""
        return Distribution(self.x @ params[: self.x.shape[1]])

    def expected(self, params: Floats, expectation: Callable[[Distribution], Floats]) -> Floats:
        """A function of each row's distribution alone. A source with many nodes takes some rows at a time."""
        return expectation(self.distribution(params))

    def given_predictors(self, params: Floats) -> Distribution:
        """The same without a row's own reference measurements."""
        return self.distribution(params)

    def marginal(self, params: Floats) -> Marginal | None:
        """`given_predictors` in the measurement's own units. None if only the mean is known."""
        given = self.given_predictors(params)
        return None if given.variances is None else NormalMarginal(given, self.transform)

    @cached_property
    def transform(self) -> Transform:
        """From the measurement's own units to the exposure's scale."""
        left = (
            self.validation.measurements[0].expression
            if self.validation
            else self.calibration.parsed.response
        )
        return Transform.of(left, self.target)

    def exposure_of(self, amounts: Floats) -> Floats:
        """Values in the measurement's own units, on the exposure's scale."""
        return self.transform(amounts)

    def single_readings(self) -> Floats:
        """Each validation row's first reference measurement in its own units, or NaN."""
        assert self.validation is not None
        return self.transform.undone(self.validation.reference)

    def mean_readings(self) -> Floats:
        """For a source that `uses_own_readings`, its `self_report` in the measurement's own units."""
        named = self.self_report(None)
        assert named is not None
        return self.transform.undone(named[1])

    @cached_property
    def fitted(self) -> Distribution:
        return self.distribution(self.estimate)

    @property
    def terms(self) -> list[str]:
        """The names of the first parameters, which the summary shows."""
        return self.columns.names

    def shown(self, covariance: Floats) -> tuple[Floats, Floats]:
        """The estimates of `terms` and their covariance, from that of the first part's parameters."""
        count = len(self.terms)
        return self.estimate[:count], covariance[:count, :count]

    def alternatives(self) -> dict[float, list[EstimatingEquations]]:
        """Other `parts` for a sensitivity analysis, by the value that each assumes."""
        return {}

    def recorded(self) -> dict[str, object]:
        """Fields of the result that only this source fills."""
        return {}

    def transformed_residuals(self) -> dict[str, Floats]:
        """By name, the residuals (days by validation rows) that a transform should have made normal."""
        return {}

    @property
    def error_variance(self) -> float | None:
        """Of one reference measurement, if the source knows it."""
        return self.calibration.error_variance

    def self_report(self, column: int | None) -> tuple[str, Floats] | None:
        """The name and values of what the uncorrected fit uses. `column` is the term that was found."""
        return None if column is None else (self.columns.names[column], self.x[:, column])

    def moments(self, column: int | None, weights: Floats) -> Moments:
        """For the self-report's validity. `weights` are the target rows'."""

        def spread_at(params: Floats) -> Floats:
            return self.expected(params, lambda own: np.column_stack([own.mean, own.variance]))

        report, z = self.self_report(column), np.delete(self.x, self.columns.made_from(column), axis=1)
        return from_distribution(
            spread_at, self.parts, report[1] if report else None, z, self.target.rows, weights
        )

    def explained(self, column: int | None) -> float | None:
        """The figure that `strength` names."""
        if column is None or self.regression is None:
            return None
        return self.regression.partial_r_squared(self.columns.made_from(column))
