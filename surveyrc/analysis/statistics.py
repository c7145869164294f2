"""A calibration on its own, and any statistic of the calibrated values."""

import warnings
from dataclasses import replace
from typing import Any

from surveyrc.analysis.arguments import Calibrations, as_calibrations, checked_settings
from surveyrc.analysis.calibration_record import summarise
from surveyrc.analysis.fitter import data_notes
from surveyrc.analysis.fitting import announced
from surveyrc.analysis.inference import Inference
from surveyrc.calibration.calibration import Calibration
from surveyrc.checklist import advice, columns_used
from surveyrc.checklist.linearity import about_linearity
from surveyrc.data.table import Condition, Frame
from surveyrc.design.design import Design, plain_design
from surveyrc.errors import SpecificationError, SurveyRCWarning
from surveyrc.estimation.model import analysed_rows
from surveyrc.estimation.pipeline import Pipeline
from surveyrc.estimation.statistic import Statistic, standalone_exposures, statistic_stage
from surveyrc.parallel import Progress
from surveyrc.public_results import CalibrationFit, Fit
from surveyrc.variance.estimator import Estimator
from surveyrc.variance.methods import variance_method
from surveyrc.variance.uncertainty import VarianceMethod


def calibrate(
    design: Design | Frame, calibration: Calibration, *, domain: Condition | None = None
) -> CalibrationFit:
    """Fits a calibration equation with no outcome model: its coefficients, strength and calibrated values."""
    if not isinstance(calibration, Calibration):
        raise SpecificationError(
            'calibration must be one Calibration, such as Calibration("energy", "dlw ~ recall + age").'
        )
    survey, calibrations = plain_design(design, domain), as_calibrations(calibration)
    rows, _ = analysed_rows(survey, calibrations)
    (exposure,) = standalone_exposures(survey, calibrations, rows)
    for message in exposure.source.warnings:
        warnings.warn(message, SurveyRCWarning, stacklevel=2)
    return summarise(exposure, survey, rows)


def pool(
    statistic: Statistic,
    design: Design | Frame,
    calibration: Calibrations = None,
    *,
    variance: str | VarianceMethod = "mi",
    level: float = 0.95,
    df: float | None = None,
    domain: Condition | None = None,
    seed: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Fit:
    """Gives any statistic an error that carries the design and the calibration. See `fit` for the options.

    Args:
        statistic: A function of a polars frame and an array of weights, which may be 0 or below. The frame
            holds the domain's rows, with a column for each calibrated exposure. It returns a number, a list
            of numbers or a mapping of names to numbers. It is called once per imputation and replicate.
        design: It needs replicate weights, unless `variance` is "bootstrap".
    """
    if not callable(statistic):
        raise SpecificationError("statistic must be a function of a frame and its weights.")
    method, inference = variance_method(variance), Inference(None, level, df)
    settings = checked_settings(seed, None, threads, executor, progress)
    survey, calibrations = plain_design(design, domain), as_calibrations(calibration)
    rows, counts = analysed_rows(survey, calibrations)
    with settings.workers.in_charge():
        stage = statistic_stage(statistic, survey, calibrations, rows)
        pipeline = Pipeline(survey, stage, None, settings)
        estimates = inference.estimates(pipeline, Estimator(pipeline), method)
        nonlinear = list(about_linearity(stage))
    exposures = stage.matrix.exposures
    result = Fit(
        **vars(estimates),
        formula=getattr(statistic, "__name__", type(statistic).__name__),
        family="statistic",
        ratio=None,
        design=survey.summary(rows),
        rows=counts,
        seed=pipeline.used_seed,
        calibrations={exposure.name: summarise(exposure, survey, rows) for exposure in exposures},
        notes=data_notes(survey, calibrations),
    )
    own = [warning for e in exposures for warning in (*e.warnings, *advice.about_repeats(e))]
    own += survey.doubts_for(columns_used.of_statistic(survey, stage))
    return announced(
        replace(
            result,
            warnings=(*nonlinear, *own, *estimates.uncertainty.warnings, *advice.about_intervals(result)),
        )
    )
