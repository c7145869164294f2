"""Point 2: a calibration's slope is a ratio of variances, so it holds only among people as varied."""

from collections.abc import Iterator

import numpy as np

from surveyrc.arrays import Floats, effective_size, union
from surveyrc.calibration.exposure import Exposure
from surveyrc.checklist.people import AnalysedPeople
from surveyrc.checklist.readings import earliest, reported, self_report, weights_of
from surveyrc.checklist.screening import (
    FEWEST_ROWS,
    STRICT,
    Adjustment,
    degrees_of_freedom,
    separate_p,
    variances,
)
from surveyrc.checklist.significance import p_text
from surveyrc.estimation.model import Model
from surveyrc.results.checklist import Finding

_NOTABLE_RATIO = 1.05  # of standard deviations; it changes a slope of 0.5 by a tenth


def spread_of_self_report(model: Model, exposure: Exposure) -> Iterator[Finding]:
    source, validation, design = exposure.source, exposure.source.validation, model.design
    if validation is None:
        return
    alone, external = source.uses_own_readings, validation.external is not None
    people = AnalysedPeople.of(model)
    if not external and np.array_equal(validation.scope.rows, people.rows):
        return
    x, rows = source.columns.matrix(validation.scope), validation.scope.rows
    held = model.adjusted_for(source.x)
    values = earliest(validation.readings(validation.scope)) if alone else self_report(model, exposure, x)
    # An unweighted calibration in the cohort is compared like with like. The weights have their own check.
    weights = model.outcome.weights if external or source.calibration.weighted else np.ones(len(source.x))
    weights = weights[people.places]
    theirs = _log_variance(values, x[:, held], weights_of(validation))
    ours = _log_variance(reported(model, exposure)[people.places], source.x[people.places][:, held], weights)
    if theirs is None or ours is None:
        return
    if external:
        variance = variances(ours[1][:, None], design, people.rows) + theirs[1] @ theirs[1]
        df = min(len(rows) - 1, degrees_of_freedom(design, people.rows))
    else:
        both = union(rows, people.rows)
        influence = np.zeros((len(both), 1))
        influence[np.searchsorted(both, rows), 0] = theirs[1]
        influence[np.searchsorted(both, people.rows), 0] -= ours[1]
        variance, df = variances(influence, design, both), degrees_of_freedom(design, rows)
    # A small study that misses the tails looks both narrow and precise. The cohort shows what to expect.
    expected = (
        ours[1]
        @ ours[1]
        * (effective_size(weights) / effective_size(weights_of(validation)) - (not external))
    )
    gap = theirs[0] - ours[0]
    p = float(separate_p(np.array([gap]), np.maximum(variance, expected), df)[0])
    ratio = float(np.exp(gap / 2))
    if p >= STRICT or 1 / _NOTABLE_RATIO < ratio < _NOTABLE_RATIO:
        return
    term = "the first reading" if alone else "the self-report"
    if exposure.self_report is not None:
        term = source.columns.names[exposure.self_report]
    evidence = (
        f"Given the covariates, the SD of {term} in the validation rows of {exposure.name} is {ratio:.2f} "
        f"times the analysed cohort's ({p_text(p)}). A calibration's slope depends on that spread"
    )
    status = "warn"
    if external:
        evidence += ", so theirs is unlikely to hold here."
        remedy = (
            "Use validation rows from this cohort, or a study as varied. If the self-report is unbiased, "
            'carry over only its error: give its error_variance, with method = "blp".'
        )
    elif alone or not design.active[rows].all():
        evidence += ", so theirs may not hold for the analysed rows."
        remedy = "Fit the calibration on people like the analysed ones: see its subset and whole_cohort."
    else:
        # Oversampling the self-report's extremes is a sound design. Volunteers tend to be too much alike.
        status = "assumption" if ratio > 1 else "warn"
        evidence += ", unless the rows were chosen on the self-report itself, which is assumed."
        remedy = (
            "If they were, nothing is needed. If they volunteered, or were chosen on the outcome or the "
            "reference, give validation_weight, 1 over each row's chance of being chosen, or narrow subset "
            "to those who were drawn at random."
        )
    yield Finding(
        2, status, evidence, remedy, exposure.name, (term,), {"spread_ratio": ratio, "p[spread]": p}
    )


def _log_variance(values: Floats, covariates: Floats, weights: Floats) -> tuple[float, Floats] | None:
    """Of the values given the covariates, with each row's influence on it."""
    adjusted, shares = Adjustment(covariates, weights), weights / weights.sum()
    squares, spare = adjusted(values) ** 2, 1 - adjusted.rank / effective_size(weights)
    variance = shares @ squares
    if spare * effective_size(weights) < FEWEST_ROWS or not variance > 0:
        return None
    return float(np.log(variance / spare)), shares * (squares / variance - 1)
