"""Usual intake from repeated recalls, by the National Cancer Institute's method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from surveyrc.arrays import Floats, Ints
from surveyrc.caching import cached_property
from surveyrc.calibration.distribution import Distribution
from surveyrc.calibration.equations import EstimatingEquations
from surveyrc.calibration.marginal import IntakeMarginal, Marginal
from surveyrc.calibration.regression import Regression
from surveyrc.calibration.sources.repeated import Repeated
from surveyrc.calibration.specification import Specification
from surveyrc.calibration.transform import Transform
from surveyrc.calibration.usual_intake.foods import DailyFood, EpisodicFood, Food, InfiniteIntakeError
from surveyrc.calibration.usual_intake.intake import IntakeDistribution
from surveyrc.calibration.usual_intake.recalls import Recall, recall_columns
from surveyrc.calibration.validation import Validation
from surveyrc.errors import EstimationError, counted
from surveyrc.formulas.expressions import Expression
from surveyrc.parallel import blocks

_PEOPLE_AT_ONCE = 2048


@dataclass(frozen=True)
class UsualIntakeValues:
    """What a result records of the model. A ratio's recalls and zeros are the numerator's.

    Attributes:
        floor: Half the smallest positive recall. It stands for the zeros, unless the food is episodic.
        two_positive_days: How many people have them.
    """

    episodic: bool
    ratio: bool
    weekend: bool
    box_cox_fixed: bool
    recalls: int
    zeros: int
    floor: float
    two_positive_days: int


class UsualIntake(Repeated):
    """E(h(T) | recalls, Z), for usual intake T and the left side's transform h (Kipnis et al. 2009).

    The parameters are an `AmountModel`'s, or for an episodic food a `TwoPartModel`'s. The integral over the
    person effects is by quadrature, so the distribution's components are nodes.
    """

    method, description = "nci", "National Cancer Institute's model of usual intake"
    unbiased_on_scale = False
    weighted_by_default, options = True, ("weekend", "episodic", "box_cox")
    methods = (
        ", with each person's expected usual intake given their recalls and covariates ({formula}), by the "
        "National Cancer Institute's method (Tooze et al. 2006; Kipnis et al. 2009). Its model was fitted by "
        "{weighting} maximum likelihood to {n:,} people, {repeats:,} of them with a later recall."
    )

    @classmethod
    def problems(cls, calibration: Specification) -> Iterator[str]:
        days, left = len(calibration.repeats) + 1, calibration.parsed.response
        if days == 1:
            yield 'needs repeat for method = "nci": the other recalls, which some people may lack'
        if calibration.data is not None or calibration.self_report is not None:
            yield 'cannot take external data or self_report with method = "nci". Remove that'
        if not calibration.parsed.intercept:
            yield 'needs its intercept for method = "nci". Remove the 0 or -1'
        if calibration.weekend is not None and len(set(calibration.weekend)) != days:
            yield f"has {days} recalls, so weekend must list {days} different columns, in their order"
        if isinstance(calibration.increase, str) and not left.is_natural_log:
            yield f"has increase = {calibration.increase!r}, which needs log({left.text}) on the left side"
        if len(recall_columns(calibration)) > 1 and calibration.episodic:
            yield "is a ratio, which needs two intakes that are eaten daily. Remove episodic, or the ratio"

    def equations(self, validation: Validation, regression: Regression) -> list[EstimatingEquations]:
        recall, self._series = validation.measurements[0], self.read_series(validation)
        assert isinstance(recall, Recall)
        self.on_scale, self._floors = recall.left, recall.floors
        self.unbiased_readings = self.on_scale.expression.name is not None
        self._food = self._bounded_food(regression)
        self.warnings += tuple(self._food.warnings())
        if not np.isfinite(self.expected(self._food.model.estimate, lambda given: given.mean)).all():
            raise self.on_scale.undefined(f"the usual intakes that {regression.what} allows")
        return [self._food.model]

    def _bounded_food(self, like: Regression) -> Food:
        """An estimated power that allows infinite intakes gives way to the logarithm."""
        try:
            if self.calibration.episodic:
                return EpisodicFood(self._series[0], like)
            model = self.amount_model(self._series, like)
            return DailyFood(self._series, model, len(self.on_scale.names), self.on_scale.multiple)
        except InfiniteIntakeError as error:
            series, scale = error.series, error.series.scale
            if scale is None or scale.power is not None:
                raise EstimationError(str(error)) from None
            self.warnings += (
                f"{error.cause}, so it was fixed at 0, the logarithm. The recalls have a longer tail than "
                "that allows for: look for many zeros, extreme values and codes for missing.",
            )
            self._series[self._series.index(series)] = replace(series, scale=replace(scale, power=0.0))
            return self._bounded_food(like)

    def distribution(self, params: Floats, people: Ints | slice = slice(None)) -> Distribution:
        intakes, probabilities = self._food.given_recalls(params, people)
        return Distribution(self.on_scale(intakes), np.zeros(()), probabilities)

    def expected(self, params: Floats, expectation: Callable[[Distribution], Floats]) -> Floats:
        people, kind = self._distinct
        episodic = self.calibration.episodic
        parts = blocks(len(people), _PEOPLE_AT_ONCE * (1 if episodic or len(self._floors) > 1 else 8))
        with np.errstate(invalid="ignore"):
            found = [
                expectation(self.distribution(params, people[part] if episodic else part)) for part in parts
            ]
        return np.asarray(np.concatenate(found)[kind])

    @cached_property
    def _distinct(self) -> tuple[Ints, Ints]:
        """Those who never ate an episodic food differ only in their covariates."""
        everyone = np.arange(len(self.x))
        return self._series[0].target.distinct() if self.calibration.episodic else (everyone, everyone)

    def given_covariates(self, params: Floats) -> IntakeDistribution:
        """Each target row's usual intake, or ratio, in the recalls' units. `on_scale` gives h of it."""
        return self._food.given_covariates(params)

    def marginal(self, params: Floats) -> Marginal:
        inner = self.transform.inner if len(self._floors) > 1 else Expression.column(self.on_scale.names[0])
        return IntakeMarginal(self.given_covariates(params), Transform.logarithm(inner))

    def exposure_of(self, amounts: Floats) -> Floats:
        return self.on_scale(amounts)

    @np.errstate(all="ignore")
    def single_readings(self) -> Floats:
        first, *second = (own.fitted.values[0] for own in self._series[: len(self._floors)])
        return np.asarray(self.on_scale.multiple * first / second[0] if second else first)

    def mean_readings(self) -> Floats:
        first, *second = (np.nanmean(own.target.values, axis=0) for own in self._series[: len(self._floors)])
        return np.asarray(
            self.on_scale.multiple * first / second[0].clip(self._floors[1]) if second else first
        )

    @property
    def terms(self) -> list[str]:
        return list(self._food.shown(self.estimate))

    def shown(self, covariance: Floats) -> tuple[Floats, Floats]:
        def values(params: Floats) -> Floats:
            return np.array(list(self._food.shown(params).values()))

        steps = 1e-4 * np.sqrt(np.diag(covariance)) + 1e-12
        slopes = np.array([values(self.estimate + s) - values(self.estimate - s) for s in np.diag(steps)])
        slopes /= 2 * steps[:, None]
        return values(self.estimate), slopes.T @ covariance @ slopes

    def recorded(self) -> dict[str, object]:
        calibration, (series, *_) = self.calibration, self._series
        assert series.scale is not None
        recalls = series.fitted.values
        values = UsualIntakeValues(
            episodic=calibration.episodic,
            ratio=len(self.on_scale.names) > 1,
            weekend=calibration.weekend is not None,
            box_cox_fixed=series.scale.power is not None,
            recalls=int(np.isfinite(recalls).sum()),
            zeros=int(np.sum(recalls == 0)),
            floor=series.scale.floor,
            two_positive_days=int(np.sum(np.sum(recalls > 0, axis=0) > 1)),
        )
        return super().recorded() | {"box_cox": self._food.power, "usual_intake": values}

    def transformed_residuals(self) -> dict[str, Floats]:
        return self._food.residuals()

    def self_report(self, column: int | None) -> tuple[str, Floats]:
        means = np.array([np.nanmean(own.target.values, axis=0) for own in self._series[: len(self._floors)]])
        left, mean = (
            self.on_scale.expression,
            f"each person's {'first' if self.repeats_sampled else 'mean'} recall",
        )
        name = f"{mean} for {left.text}" if left.name else f"{left.text} at {mean}"
        if zeros := int(np.sum(~np.isfinite(self.on_scale.of_recalls(means)))):
            name += f" ({counted(zeros, 'zero')} set to half the smallest positive recall)"
        return name, self.on_scale.floored(means, self._floors)

    def explained(self, column: int | None) -> float | None:
        return self._food.reliability()
