"""`run`: an analysis file in, its results out."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from surveyrc.analysis.arguments import checked_settings
from surveyrc.analysis.comparison import compared
from surveyrc.analysis.descriptives import describe
from surveyrc.analysis.fitter import fitted_steps
from surveyrc.analysis.inference import Inference
from surveyrc.analysis_file import keys
from surveyrc.analysis_file.preparation import Prepared, prepared_from
from surveyrc.analysis_file.problems import Problems
from surveyrc.data.frames import Frame
from surveyrc.design.design import Design, plain_design
from surveyrc.errors import SurveyRCWarning
from surveyrc.estimation.pipeline import Settings
from surveyrc.estimation.recipe import Recipe
from surveyrc.files import PathLike
from surveyrc.parallel import Progress, Workers
from surveyrc.public_results import Comparison, Fit, Results
from surveyrc.report.text.collection import all_announcements


def run(
    path: PathLike,
    data: "PathLike | Frame | Sequence[PathLike | Frame | Sequence[PathLike | Frame]] | None" = None,
    seed: int | None = None,
    *,
    threads: int | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Results:
    """Runs an analysis file. The result maps each model's name to its `Fit`.

    Args:
        path: The analysis file.
        data: Replaces the file's `data`: anything that `read` takes. Its other read options apply.
        seed: Replaces the file's `seed`. With neither, one is drawn for the design and every model.
        threads: As for `fit`, like `executor` and `progress`.
    """
    workers = Workers(threads, executor, progress)
    with workers.in_charge():
        results = results_of(*prepared_from(path, data, seed), workers)
    for message in all_announcements(results):
        warnings.warn(message, SurveyRCWarning, stacklevel=2)
    return results


def results_of(prepared: Prepared, problems: Problems, workers: Workers) -> Results:
    analysis = prepared.analysis
    fits, descriptions, found = {}, {}, list(analysis.warnings)
    comparisons: dict[str, Comparison] = {}
    for name, arguments in analysis.descriptions.items():
        with problems.under(f"[describe.{name}]"):
            descriptions[name], messages = described(prepared.design, arguments)
            found += [f"[describe.{name}] {message}" for message in messages]
    if not analysis.models:
        found += plain_design(prepared.design).table.notes
    # A fault in a later model should not have to wait for the earlier ones to be fitted.
    recipes = {}
    for name, model in analysis.models.items():
        with problems.under(f"[model.{name}]"):
            recipes[name] = prepared.specified(model)
    distributions = {}
    for name, request in analysis.distributions.items():
        with problems.under(place := f"[distribution.{name}]"):
            settings = Settings(prepared.seed if request.seed is None else request.seed, None, workers)
            distributions[name], messages = prepared.tabulator(request).table(
                request.variance, request.inference, settings
            )
            found += [f"{place} {message}" for message in messages]
    for name in analysis.models:
        problems.stop()
        with problems.under(f"[model.{name}]"):
            for step, result, comparison in _fitted(prepared, name, recipes[name], workers):
                fits[step] = result
                comparisons |= {step: comparison} if comparison else {}
    problems.stop()
    return Results(
        fits,
        comparisons,
        descriptions,
        title=analysis.title,
        seed=prepared.seed,
        warnings=tuple(found),
        analysis=analysis.text,
        inputs=prepared.inputs,
        distributions=distributions,
    )


def described(design: Design, arguments: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """A descriptive table, and its warnings."""
    with warnings.catch_warnings(record=True, action="always", category=SurveyRCWarning) as caught:
        table = describe(design, **arguments)
    return table, [str(warning.message) for warning in caught or ()]


def _fitted(
    prepared: Prepared, name: str, recipes: list[Recipe], workers: Workers
) -> Iterator[tuple[str, Fit, Comparison | None]]:
    def progress(label: str, done: int, total: int) -> None:
        if workers.progress:
            workers.progress(f"{name}: {label}", done, total)

    model = prepared.analysis.models[name]
    given = {"seed": prepared.seed, "tolerance": None, **model.arguments}
    settings = checked_settings(
        given["seed"], given["tolerance"], workers.threads, workers.executor, progress
    )
    inference = Inference(**keys.among(given, keys.INFERENCE))
    found = fitted_steps(recipes, model.variance, settings, inference, given.get("by"))
    for step, (result, fitter) in zip(model.step_names, found, strict=True):
        yield step, result, compared(fitter, model.compare) if model.compare else None
