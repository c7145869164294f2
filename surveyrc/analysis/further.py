"""What a fit gives beyond its coefficients: a Cox model's follow-up, test and periods, and margins."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from surveyrc.analysis.categories import Grouping, groupings
from surveyrc.analysis.uncorrected import uncorrected_estimates
from surveyrc.caching import cached_property
from surveyrc.checklist import further as doubts
from surveyrc.errors import EstimationError, SpecificationError, SurveyRCError, listing
from surveyrc.estimation.margins import Margins
from surveyrc.estimation.model import Model
from surveyrc.estimation.periods import Split, person_time
from surveyrc.estimation.pipeline import Pipeline
from surveyrc.estimation.proportional_hazards import HazardTest, hazard_tests
from surveyrc.estimation.quantities import Layout
from surveyrc.estimation.stage import Stage
from surveyrc.families.built_in import Cox
from surveyrc.incomplete.pooling import with_strengths
from surveyrc.results.categories import Categories
from surveyrc.results.estimates import Estimates
from surveyrc.results.fit import FitValues
from surveyrc.results.margins import Margin, MarginEstimates
from surveyrc.results.periods import PeriodEstimates, selected
from surveyrc.variance.estimator import Estimator
from surveyrc.variance.margin_estimator import MarginEstimator
from surveyrc.variance.uncertainty import VarianceMethod

_Estimate: TypeAlias = Callable[[Estimator, Layout], Estimates]


def check_requests(model: Model) -> None:
    """Refuses what is asked for and does not suit the model or the data, before any outcome is solved."""
    requests, exposures = model.requests, {exposure.name for exposure in model.exposures}
    if model.correction == "likelihood" and (
        requests.periods or requests.times or not exposures.issuperset(requests.margins)
    ):
        raise SpecificationError(
            'With correction = "likelihood" there are no periods, and margins only of a logistic model\'s '
            "exposure. Ask for the others in a second model, without that option."
        )
    if requests.periods:
        Split(model)
    if requests.margins:
        Margins(model)
    groupings(model)


class Further:
    """One solved model's further results. Its variance methods share all that does not depend on them.

    `plain` is the last stage with the calibrated values in it, whatever the model's correction.
    """

    def __init__(
        self, model: Model, plain: Stage, pipeline: Pipeline, estimator: Estimator, df: float, level: float
    ) -> None:
        self._model, self._plain, self._pipeline, self._estimator = model, plain, pipeline, estimator
        self._df, self._level = df, level
        self._refusals: list[str] = []

    def results(self, method: VarianceMethod, own: Estimates) -> dict[str, Any]:
        """Fields of the fit. `own` are the model's estimates under that method."""
        model, fields, self._refusals = self._model, dict[str, Any](), []
        if isinstance(model.outcome.family, Cox):
            fields |= {"person_time": person_time(model.outcome.data.y), "hazard_tests": self._tests}
        parts: dict[str, tuple[str, Callable[[_Estimate], object]]] = {
            "periods": ("by_period", self._periods),
            "margins": ("predicted", self._margins),
        }
        parts["categories"] = "by_category", lambda _: self._categories
        for option, (name, compute) in parts.items():
            try:
                if getattr(model.requests, option):
                    fields[name] = compute(partial(_like, own, method))
            except SurveyRCError as error:
                if not model.requests.optional:
                    raise
                self._refusals.append(f"There are no {option} here. {error}")
        return fields

    def warnings(self, fit: FitValues) -> Iterator[str]:
        yield from self._refusals
        yield from doubts.about_hazards(self._model, fit)
        for name, found in fit.by_category.items():
            yield from self._groupings[name].warnings(found)
        if fit.by_period:
            yield from doubts.about_periods(fit, fit.by_period)
        if fit.predicted:
            margins, _, estimator = self._margin_estimator
            blur = None if fit.correction == "likelihood" else margins.blurring(*estimator.fitted)
            yield from doubts.about_margins(fit.predicted, margins.settings, blur)

    @cached_property
    def _groupings(self) -> dict[str, Grouping]:
        return groupings(self._model)

    @cached_property
    def _categories(self) -> dict[str, Categories]:
        settings = self._pipeline.settings
        return {
            name: own.categories(settings, self._df, self._level) for name, own in self._groupings.items()
        }

    @cached_property
    def _tests(self) -> tuple[HazardTest, ...]:
        return hazard_tests(self._model, self._plain, self._df)

    @cached_property
    def _split(self) -> tuple[Split, Pipeline, Estimator, Estimates | None]:
        split, settings = Split(self._model), self._pipeline.settings
        pipeline = Pipeline(split.model.design, split.model.solve(), None, settings)
        uncorrected = uncorrected_estimates(split.model, settings, self._df, self._level)
        return split, pipeline, Estimator(pipeline), uncorrected

    def _periods(self, estimate: _Estimate) -> PeriodEstimates:
        try:
            split, pipeline, estimator, uncorrected = self._split
            # The model's own variance came first, so any seed that it drew is known.
            pipeline.settings = replace(pipeline.settings, seed=self._pipeline.used_seed)
            found = estimate(estimator, pipeline.quantities.layout)
        except EstimationError as error:
            raise EstimationError(f"By period of follow-up: {error} Or give fewer periods.") from None
        if pipeline.settings.data_set is not None:
            found = with_strengths(found, split.model)
        shown = {
            column.name: column.name
            for column in split.model.columns.columns
            if column.name in split.comparable and (column.exposure or not pipeline.calibrated)
        }
        return PeriodEstimates(
            split.periods, selected(found, shown), uncorrected and selected(uncorrected, shown)
        )

    @cached_property
    def _margin_estimator(self) -> tuple[Margins, tuple[Margin, ...], MarginEstimator]:
        margins = Margins(self._model)
        listed = tuple(
            Margin(setting.variable, setting.value, setting.units, time)
            for setting in margins.settings
            for time in self._model.requests.times or (None,)
        )
        names = [margin.name for margin in listed]
        return margins, listed, MarginEstimator(self._pipeline, self._estimator, margins, names)

    def _margins(self, estimate: _Estimate) -> MarginEstimates:
        margins, listed, estimator = self._margin_estimator
        if np.isnan(estimator.estimate).all():
            raise EstimationError(
                f"The margins at {listing(estimator.names)} are not estimable: the outcome does not vary "
                "within some levels, or the values are too far outside the data. Merge levels, or give other "
                "values."
            )
        found, kind = estimate(estimator, Layout(estimator.names)), margins.prediction
        return MarginEstimates(kind.measure, kind.lower, kind.upper, listed, found)


def _like(own: Estimates, method: VarianceMethod, estimator: Estimator, layout: Layout) -> Estimates:
    interval = "wald" if own.interval == "fieller" and not layout.ratios else own.interval
    uncertainty = method.uncertainty(estimator)
    return replace(own, layout=layout, values=estimator.estimate, uncertainty=uncertainty, interval=interval)
