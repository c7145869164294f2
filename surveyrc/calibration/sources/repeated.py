"""What the two sources from repeats share: each person's own readings, and one fit for several exposures."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surveyrc.arrays import Floats, Ints, Mask
from surveyrc.calibration.regression import Regression
from surveyrc.calibration.sources.source import Source
from surveyrc.calibration.specification import Specification
from surveyrc.calibration.usual_intake.amount import AmountModel
from surveyrc.calibration.usual_intake.mixed_model import shared
from surveyrc.calibration.usual_intake.recalls import (
    recall_measurements,
)
from surveyrc.calibration.usual_intake.series import Series, check_repeats, check_variances, series_of
from surveyrc.calibration.validation import Measurement, Validation, measurements
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.errors import SpecificationError
from surveyrc.formulas.expressions import Scope
from surveyrc.formulas.rows import missing_values


class Repeated(Source):
    """Everyone with a reading counts. The model's other exposures from repeats are fitted with this one.

    Each of them solves the same joint model, with its own series first. Under a `validation_weight`, the
    repeats are what was sampled, perhaps by outcome. Then only the people with one are fitted, and everyone
    is predicted from their first reading, as the number of readings would otherwise tell of the outcome.
    """

    prediction, strength = "Prediction from the covariates", "mean reliability"
    r_squared_of, independent_of, uses_own_readings = " (covariates alone)", "each other", True

    @classmethod
    def check_beside(cls, calibration: Specification, others: list[Specification]) -> None:
        for other in others:
            if obstacle := _obstacle(calibration, other):
                raise SpecificationError(
                    f'method = "{calibration.method_name}" calibrates {calibration.name} from its own '
                    "measurements, which is wrong beside another exposure measured with error unless both "
                    f"are fitted jointly. {obstacle}"
                )

    @classmethod
    def unpredictable(cls, calibration: Specification, design: SurveyDesign) -> list[tuple[str, Mask]]:
        return _lacking(calibration, design)

    @property
    def partners(self) -> list[Specification]:
        return [other for other in self.others if not _obstacle(self.calibration, other)]

    @property
    def repeats_sampled(self) -> bool:
        return bool(self.calibration.validation_weight and self.calibration.repeats)

    def study(self, design: SurveyDesign) -> Validation:
        needs = [reason for other in self.partners for reason in _lacking(other, design)]
        if self.repeats_sampled:
            needs += [_unrepeated(own, design) for own in (self.calibration, *self.partners)]
        return Validation.in_cohort(self.calibration, design, True, needs, _measurements)

    def response(self, validation: Validation) -> Floats:
        return np.asarray(np.nanmean(validation.readings(validation.scope), axis=1))

    def read_series(self, validation: Validation) -> list[Series]:
        """A quantity that two calibrations share, such as energy under a density, comes once."""
        found: dict[str, Series] = {}
        for calibration in (self.calibration, *self.partners):
            for series in series_of(calibration, validation.scope, self.target, self.population):
                target = series.target.earliest() if self.repeats_sampled else series.target
                found.setdefault(series.name, replace(series, target=target))
        days = max(len(series.fitted.values) for series in found.values())
        return [
            replace(own, fitted=own.fitted.padded(days), target=own.target.padded(days))
            for own in found.values()
        ]

    def amount_model(self, series: Sequence[Series], like: Regression) -> AmountModel:
        known = self.calibration.error_variance
        for own in series if known is None else ():
            check_repeats(own, like.what)
        readings, scales = [own.fitted for own in series], [own.scale for own in series]
        covariates = [own.covariates for own in series]
        model = shared(
            AmountModel,
            like.what,
            like.rows,
            readings,
            scales,
            like.weights,
            covariates,
            like.levels or {},
            known,
        )
        found = model.unpack(model.estimate)
        check_variances(series, found.between, found.within)
        return model

    def recorded(self) -> dict[str, object]:
        return {"fitted_with": tuple(other.name for other in self.partners)}


def _obstacle(calibration: Specification, other: Specification) -> str | None:
    """Why the two cannot be fitted jointly, with the way out."""
    for own in (calibration, other):
        if own.method_name not in ("blp", "nci") or not own.repeats:
            return (
                f'That needs repeat and method = "blp" or "nci" for {own.name} too. Or regress each '
                "exposure's second measurement on all the first ones."
            )
        if own.episodic:
            return (
                f"That is not offered for an episodic food such as {own.name}. Give it a model of its own, "
                "or "
                'use method = "regression" for each, with its second recall on the left and all the first '
                "ones on the right."
            )
    for option in ("weighted", "whole_cohort", "subset", "validation_weight"):
        first, second = getattr(calibration, option), getattr(other, option)
        if first is not second and not (
            isinstance(first, str) and isinstance(second, str) and first == second
        ):
            return f"For that, give {calibration.name} and {other.name} the same {option}."
    return None


def _measurements(calibration: Specification, population: Scope, optional: bool = True) -> list[Measurement]:
    if calibration.method_name == "nci":
        return [*recall_measurements(calibration, population)]
    return measurements(calibration, population, optional)


def _readings_taken(calibration: Specification, design: SurveyDesign) -> Ints:
    everyone = Scope(design.table, np.arange(len(design.table)), calibration.role)
    nobody = replace(everyone, rows=everyone.rows[:0])
    return np.asarray(np.sum([~one.missing(everyone) for one in _measurements(calibration, nobody)], axis=0))


def _unrepeated(calibration: Specification, design: SurveyDesign) -> tuple[str, Mask]:
    return f"without a repeat of {calibration.name}", _readings_taken(calibration, design) < 2


def _lacking(calibration: Specification, design: SurveyDesign) -> list[tuple[str, Mask]]:
    unmeasured = f"without any measurement of {calibration.name}", _readings_taken(calibration, design) == 0
    return [*missing_values(design.table, calibration.parsed.factors, calibration.role), unmeasured]
