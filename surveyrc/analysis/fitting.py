"""`fit`: a formula, a design and calibrations in, a result out."""

import warnings
from dataclasses import replace
from typing import Any, overload

from surveyrc.analysis.arguments import Calibrations, Names, checked_settings, recipe_of
from surveyrc.analysis.fitter import fitted_steps
from surveyrc.analysis.inference import Inference
from surveyrc.analysis.ladder import steps
from surveyrc.data.table import Condition, Frame
from surveyrc.design.design import Design
from surveyrc.errors import SurveyRCWarning
from surveyrc.estimation.imputing import imputing
from surveyrc.estimation.requests import CategoryValues, MarginValues, Times
from surveyrc.parallel import Progress
from surveyrc.public_results import Fit, Results
from surveyrc.report.text.collection import all_announcements
from surveyrc.report.text.fit import announcements
from surveyrc.variance.methods import variance_method
from surveyrc.variance.uncertainty import VarianceMethod


@overload
def fit(
    formula: str,
    design: Design | Frame,
    calibration: Calibrations = None,
    *,
    adjust: None = None,
    **more: Any,
) -> Fit: ...
@overload
def fit(
    formula: str, design: Design | Frame, calibration: Calibrations = None, *, adjust: Names, **more: Any
) -> Results: ...
def fit(  # type: ignore[misc]
    formula: str,
    design: Design | Frame,
    calibration: Calibrations = None,
    *,
    family: object = "linear",
    link: str | None = None,
    ties: str | None = None,
    mediator: str | None = None,
    adjust: Names | None = None,
    by: Names | None = None,
    categories: CategoryValues | None = None,
    periods: Times | None = None,
    margins: MarginValues | None = None,
    times: Times | None = None,
    correction: str = "calibration",
    incomplete: str = "drop",
    data_sets: int | None = None,
    auxiliary: Names | None = None,
    variance: str | VarianceMethod = "mi",
    interval: str | None = None,
    level: float = 0.95,
    df: float | None = None,
    domain: Condition | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Fit | Results:
    """Fits a weighted outcome model with calibrated exposures.

    Args:
        formula: The outcome model. A calibrated exposure appears under its calibration's name.
        design: The survey design, or a frame that is a simple random sample.
        calibration: One calibration, several, or None for a plain weighted model.
        family: "linear", "logistic", "poisson" or "cox"; "binomial", "gamma", "inverse_gaussian" or
            "negative_binomial"; a statsmodels family; or an `OutcomeModel`.
        link: Another link for a named family.
        ties: For Cox models, "efron" (the default) or "breslow".
        mediator: A term of the formula, for Midthune's direct, indirect and total effects.
        adjust: The terms that each further step of a ladder adds. The result is then `Results` with the fits
            "model.1", "model.2" and so on, all on the last step's rows.
        by: Columns whose levels each get the model, or a ladder's last step. See `Fit.subgroups`.
        categories: A number of quantile groups of the true exposure, or cut points in its measurement's own
            units; or either for each exposure, by name. See `Fit.categories`.
        periods: For Cox models, cut points of follow-up, for the effects in each period. See `Fit.periods`.
        margins: Each variable's values, or True for all of a factor's levels, to predict the outcome at. A
            calibrated exposure's are in its measurement's own units. See `Fit.margins`.
        times: For Cox models, the times at which `margins` gives survival.
        correction: "calibration" puts the calibrated value in the outcome model. "likelihood" integrates a
            logistic or Cox model over the exposure's distribution, which is right for strong effects too.
        incomplete: "drop" leaves out rows that lack a covariate or self-report. "impute" fills them in by
            chained equations, in `data_sets` copies (by default 20), and pools their analyses.
        auxiliary: Further columns that predict the missing values, or who lacks them.
        variance: "mi", "sandwich", "replicate", "bootstrap" or "unadjusted", or a `VarianceMethod` such as
            `MultipleImputation(imputations=25)`.
        interval: "wald", "fieller" or "percentile". By default "percentile" for the bootstrap, else "wald".
        level: The confidence level.
        df: Degrees of freedom in place of PSUs minus strata; `math.inf` gives normal intervals.
        domain: A condition, as for `Design.subset`.
        seed: Makes the draws repeatable. Without it, one is drawn and recorded in the result.
        tolerance: How close each replicate's fit comes to its limit, in standard errors. By default 1e-4, and
            1e-8 for small jobs.
        threads: By default, every core. The result does not depend on it.
        executor: A `concurrent.futures` executor or a Dask client, for the completed data sets, or else for
            the imputations of the calibration.
        progress: Called with a label, the tasks done and the tasks in all.
    """
    method, inference = variance_method(variance), Inference(interval, level, df)
    settings = checked_settings(seed, tolerance, threads, executor, progress)
    with settings.workers.in_charge():
        further = {"periods": periods, "margins": margins, "times": times, "categories": categories}
        recipe = recipe_of(
            formula, design, calibration, family, link, ties, mediator, domain, correction, **further
        )
        recipes = steps(replace(recipe, imputing=imputing(incomplete, data_sets, auxiliary)), adjust)
        fits = [result for result, _ in fitted_steps(recipes, method, settings, inference, by)]
    if adjust is None:
        return announced(fits[0])
    results = Results({f"model.{step}": result for step, result in enumerate(fits, 1)}, seed=fits[-1].seed)
    for message in all_announcements(results):
        warnings.warn(message, SurveyRCWarning, stacklevel=2)
    return results


def announced(result: Fit) -> Fit:
    """Raises the result's warnings and failed checks as Python warnings, from the user's call."""
    for message in announcements(result):
        warnings.warn(message, SurveyRCWarning, stacklevel=3)
    return result
