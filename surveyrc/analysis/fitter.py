"""Solves a specified model, or each step of a ladder, and gathers its result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from surveyrc.analysis.arguments import Names
from surveyrc.analysis.calibration_record import summarise
from surveyrc.analysis.further import Further, check_requests
from surveyrc.analysis.inference import Inference
from surveyrc.analysis.labels import labels_of
from surveyrc.analysis.ladder import steps
from surveyrc.analysis.pooled import NOTHING_IMPUTED, PooledFitter
from surveyrc.analysis.subgroups import fit_subgroups, splits
from surveyrc.analysis.uncorrected import uncorrected_estimates
from surveyrc.caching import cached_property
from surveyrc.calibration.specification import Specification
from surveyrc.checklist import advice, regimes
from surveyrc.checklist.audit import Audit
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.estimation.likelihood_correction import check_one_row_each, integrated_stage
from surveyrc.estimation.model import Model
from surveyrc.estimation.pipeline import Pipeline, Settings
from surveyrc.estimation.recipe import Recipe
from surveyrc.estimation.sensitivity import alternative_models
from surveyrc.estimation.stage import Stage
from surveyrc.incomplete.completion import Completion, as_given
from surveyrc.incomplete.pooling import with_strengths
from surveyrc.public_results import Fit
from surveyrc.report.text.subgroups import subgroup_warnings
from surveyrc.results.estimates import Estimates
from surveyrc.variance.estimator import Estimator
from surveyrc.variance.uncertainty import VarianceMethod


class Fitter:
    """One solved model. Its variance methods share the fit, the audit and the imputations."""

    def __init__(self, model: Model, settings: Settings, inference: Inference) -> None:
        self._model, self._settings = model, settings
        self.pipeline = self._plain = Pipeline(model.design, model.solve(), model.mediation, settings)
        if model.correction == "likelihood":
            check_one_row_each(model.design.people, self._plain.stage)
            stage = integrated_stage(self._plain.stage, getattr(model.outcome.family, "ties", None))
            self.pipeline = Pipeline(model.design, stage, model.mediation, settings)
        self.estimator = Estimator(self.pipeline)
        self._df = inference.degrees_of_freedom(self.pipeline)
        self._inference = replace(inference, df=self._df)
        self._further = Further(
            model, self._plain.stage, self.pipeline, self.estimator, self._df, inference.level
        )

    def estimates(self, method: VarianceMethod) -> Estimates:
        """The numbers alone, for a simulation, which reads no checklist."""
        return self._inference.estimates(self.pipeline, self.estimator, method)

    @cached_property
    def uncorrected(self) -> Estimates | None:
        return uncorrected_estimates(self._model, self._settings, self._df, self._inference.level)

    def fit(self, method: VarianceMethod, interval: str | None = None) -> Fit:
        """Without `interval`, the method's default."""
        inference = replace(self._inference, interval=interval)
        estimates = inference.estimates(self.pipeline, self.estimator, method)
        result = Fit(**vars(estimates), **self._description, seed=self.pipeline.used_seed)
        result = replace(
            result, **self._alternatives(method, inference), **self._further.results(method, estimates)
        )
        if self._settings.data_set is not None:
            result = with_strengths(result, self._model)
        return result if self._settings.data_set else self.judged(result)

    def judged(self, result: Fit) -> Fit:
        """With its checklist and warnings."""
        found = [
            *advice.about_model(self._model, result),
            *self._audit.warnings,
            *result.uncertainty.warnings,
            *advice.about_intervals(result),
            *self._further.warnings(result),
        ]
        result = replace(result, checklist=self._audit.findings(result))
        return replace(result, warnings=tuple(dict.fromkeys([*found, *regimes.warnings(result)])))

    def _alternatives(self, method: VarianceMethod, inference: Inference) -> dict[str, Any]:
        """The plain estimate beside the likelihood's, and those under other assumptions."""
        model, settings = self._model, replace(self._settings, seed=self.pipeline.used_seed)

        def estimates(stage: Stage) -> Estimates:
            pipeline = Pipeline(model.design, stage, model.mediation, settings)
            return inference.estimates(pipeline, Estimator(pipeline), method)

        return {
            "plain": None if self._plain is self.pipeline else estimates(self._plain.stage),
            "by_attenuation": {
                str(value): estimates(own.solve()) for value, own in alternative_models(model)
            },
        }

    @cached_property
    def _audit(self) -> Audit:
        return Audit(self._model, self._plain, self._df)

    @cached_property
    def _description(self) -> dict[str, Any]:
        model, family, mediation = self._model, self._model.outcome.family, self._model.mediation
        design, rows, data = model.design, model.scope.rows, model.outcome.data
        events = data.y if data.y.ndim == 1 else data.y[:, 2]
        binary = bool(np.isin(events, (0, 1)).all())
        prevalence = family.ratio == "rate ratio" and binary and not model.formula.offsets
        exposures = model.matrix.exposures
        return {
            "formula": model.formula.text,
            "family": family.name,
            "ratio": "prevalence ratio" if prevalence else family.ratio,
            "design": design.summary(rows),
            "rows": model.counts,
            "correction": model.correction,
            "ties": getattr(family, "ties", None),
            "events": int(events.sum()) if binary else None,
            "mediator": mediation and model.columns.names[mediation.column],
            "mediator_slope": mediation and float(mediation.slope(mediation.estimate)),
            "calibrations": {exposure.name: summarise(exposure, design, rows) for exposure in exposures},
            "exposure_terms": {
                exposure.name: tuple(c.name for c in model.columns.columns if c.exposure == exposure.name)
                for exposure in exposures
            },
            "uncorrected": self.uncorrected,
            "notes": data_notes(design, [exposure.source.calibration for exposure in exposures]),
            "labels": labels_of(model),
        }


def fitted(
    recipe: Recipe, method: VarianceMethod, settings: Settings, inference: Inference, by: Names | None = None
) -> tuple[Fit, Fitter]:
    """A specified model in, its fit out. The fitter can give it under other variance methods."""
    wanted = splits(recipe, by)
    fitter = Fitter(recipe.model, settings, inference)
    result = fitter.fit(method, inference.interval)
    if not wanted:
        return result, fitter

    def subgroup(own: Recipe) -> tuple[Fit, Pipeline, Estimator]:
        found, its = fitted(own, method, replace(settings, seed=result.seed), inference)
        return found, its.pipeline, its.estimator

    subgroups = {s.column: fit_subgroups(s, result, fitter.pipeline, method, subgroup) for s in wanted}
    whole = replace(result, subgroups=subgroups)
    return replace(whole, warnings=(*whole.warnings, *subgroup_warnings(whole))), fitter


def fitted_steps(
    recipes: list[Recipe], method: VarianceMethod, settings: Settings, inference: Inference, by: Names | None
) -> Iterator[tuple[Fit, Fitter | PooledFitter]]:
    """With one seed, and subgroups of the last. It empties `recipes`, so that each step's matrices can go."""
    # A fault there should not wait for the earlier steps.
    columns = tuple(split.column for split in splits(recipes[-1], by))
    check_requests(recipes[-1].model)
    completion = Completion.of(recipes[-1], columns, settings)
    while recipes:
        recipe, own = recipes.pop(0), () if recipes else columns
        if completion and (
            pooling := PooledFitter.of(recipe, completion, settings, partial(_analysed, inference), own)
        ):
            del recipe
            result = pooling.fit(method, inference.interval, subgroups=True)
            yield result, pooling
        else:
            result, fitter = fitted(as_given(recipe), method, settings, inference, own)
            yield replace(result, notes=result.notes + (NOTHING_IMPUTED,) * bool(recipe.incomplete)), fitter
        settings = replace(settings, seed=result.seed)


def fitter_for(recipe: Recipe, settings: Settings, inference: Inference) -> Fitter | PooledFitter:
    (recipe,) = steps(recipe, None)
    check_requests(recipe.model)
    completion = Completion.of(recipe, (), settings)
    pooling = completion and PooledFitter.of(recipe, completion, settings, partial(_analysed, inference), ())
    return pooling or Fitter(as_given(recipe).model, settings, inference)


def _analysed(
    inference: Inference, recipe: Recipe, method: VarianceMethod, settings: Settings, interval: str, by: Names
) -> tuple[Fit, Fitter]:
    return fitted(recipe, method, settings, replace(inference, interval=interval), by)


def data_notes(design: SurveyDesign, calibrations: Sequence[Specification]) -> tuple[str, ...]:
    external = [
        f"External validation data: {note}" for c in calibrations for note in getattr(c.data, "notes", ())
    ]
    return tuple(dict.fromkeys([*design.table.notes, *external]))
