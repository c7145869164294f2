"""One model under every variance method that applies to it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from surveyrc.analysis.arguments import Calibrations, Names, checked_settings, recipe_of
from surveyrc.analysis.fitter import Fitter, fitter_for
from surveyrc.analysis.fitting import announced
from surveyrc.analysis.inference import Inference
from surveyrc.analysis.pooled import PooledFitter
from surveyrc.data.table import Condition, Frame
from surveyrc.design.design import Design
from surveyrc.errors import EstimationError, SpecificationError
from surveyrc.estimation.imputing import imputing
from surveyrc.estimation.requests import CategoryValues, MarginValues, Times
from surveyrc.parallel import Progress
from surveyrc.public_results import Comparison, Fit
from surveyrc.variance.methods import METHODS, variance_method
from surveyrc.variance.uncertainty import VarianceMethod


def compare(
    formula: str,
    design: Design | Frame,
    calibration: Calibrations = None,
    *,
    methods: Sequence[str | VarianceMethod] | Mapping[str, str | VarianceMethod] | None = None,
    family: object = "linear",
    link: str | None = None,
    ties: str | None = None,
    mediator: str | None = None,
    categories: CategoryValues | None = None,
    periods: Times | None = None,
    margins: MarginValues | None = None,
    times: Times | None = None,
    correction: str = "calibration",
    incomplete: str = "drop",
    data_sets: int | None = None,
    auxiliary: Names | None = None,
    level: float = 0.95,
    df: float | None = None,
    domain: Condition | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Comparison:
    """Fits a model once, and sets its variance methods side by side. The other arguments are `fit`'s.

    Args:
        methods: A list of methods, or a mapping from labels to methods. By default every built-in one. Those
            that do not apply are listed with the reason. Those that differ only in pooling share draws.
    """
    chosen = labelled_methods(list(METHODS) if methods is None else methods)
    settings = checked_settings(seed, tolerance, threads, executor, progress)
    with settings.workers.in_charge():
        further = {"periods": periods, "margins": margins, "times": times, "categories": categories}
        recipe = recipe_of(
            formula, design, calibration, family, link, ties, mediator, domain, correction, **further
        )
        recipe = replace(recipe, imputing=imputing(incomplete, data_sets, auxiliary))
        comparison = compared(fitter_for(recipe, settings, Inference(None, level, df)), chosen)
    announced(next(iter(comparison.fits.values())))
    return comparison


def compared(fitter: Fitter | PooledFitter, methods: Mapping[str, VarianceMethod]) -> Comparison:
    """An error is raised only if no method applies."""
    fits: dict[str, Fit] = {}
    refused: dict[str, str] = {}
    for label, method in methods.items():
        try:
            fits[label] = fitter.fit(method)
        except (SpecificationError, EstimationError) as error:
            if len(refused) + 1 == len(methods):
                raise
            refused[label] = str(error)
    return Comparison(fits, refused)


def labelled_methods(
    methods: Sequence[str | VarianceMethod] | Mapping[str, str | VarianceMethod],
) -> dict[str, VarianceMethod]:
    if isinstance(methods, Mapping) and methods:
        return {str(label): variance_method(method) for label, method in methods.items()}
    if not isinstance(methods, list | tuple) or not methods:
        raise SpecificationError('methods must list variance methods, such as ["mi", "sandwich"].')
    chosen = {method.name: method for method in map(variance_method, methods)}
    if len(chosen) < len(methods):
        raise SpecificationError(
            'Two methods have the same name. Label them, as in {"robust": ..., "rubin": ...}.'
        )
    return chosen
