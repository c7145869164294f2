"""The first two steps of Midthune's method: the exposure's effect on the mediator (the paper's Part 7.2).

Step 1 regresses the repeat on the reference and Z, with slope b. Step 2 regresses the mediator on step 1's
prediction and Z. That prediction is b times the reference plus a function of Z, so step 2's slope is k / b,
where k is the slope of the mediator on the reference and Z. With a known error variance u2, b is
1 - u2 / (the reference's residual variance given Z).
"""

from dataclasses import dataclass, replace

import numpy as np

from surveyrc.arrays import Floats
from surveyrc.caching import cached_property
from surveyrc.calibration.regression import Regression
from surveyrc.calibration.sources.source import Source
from surveyrc.errors import EstimationError, SpecificationError, suggest
from surveyrc.formulas.columns import ModelColumns
from surveyrc.formulas.expressions import Scope
from surveyrc.formulas.formula import Formula, Term


@dataclass(frozen=True, eq=False)
class Mediation:
    """Its parameters are those of step 1 and then step 2. `column` is the mediator's in the outcome model."""

    column: int
    parts: tuple[Regression, Regression]
    error_variance: float | None

    @cached_property
    def estimate(self) -> Floats:
        return np.concatenate([part.estimate for part in self.parts])

    def reliability(self, params: Floats) -> Floats:
        """b, for parameters along the last axis."""
        first = params[..., : len(self.parts[0].estimate)]
        return first[..., -2] if self.error_variance is None else 1 - self.error_variance / first[..., -1]

    def slope(self, params: Floats) -> Floats:
        """The mediator's change per unit of the true exposure."""
        return params[..., -2] / self.reliability(params)


def fit_mediation(
    mediator: str, formula: Formula, outcome: ModelColumns, sources: list[Source], population: Scope
) -> Mediation:
    column = _mediator_column(mediator, formula, outcome, sources, population)
    calibration, validation = sources[0].calibration, sources[0].validation
    if validation is None or (not calibration.repeat and calibration.error_variance is None):
        raise SpecificationError(
            f"Midthune's method needs validation rows for {calibration.name}, and the error of its "
            "reference. Give the calibration a repeat, or else error_variance (0 for an exact reference)."
        )
    if not sources[0].unbiased_readings:
        raise SpecificationError(
            f"Midthune's method needs readings that are unbiased for {calibration.name}, and a transform or "
            "ratio "
            'of one day\'s recalls is not. Put the recall alone on the left side, or use method = "blp".'
        )
    term = outcome.columns[column].term
    assert term is not None
    covariates = [t for t in formula.terms if t is not term and calibration.name not in t.variables]
    if formula.strata:
        covariates.append(Term(tuple(variable.as_factor() for variable in formula.strata)))
    needed = [factor for t in (term, *covariates) for factor in t.factors]
    reference, scope = validation.reference, replace(validation.scope, role="the mediation model")
    complete = ~scope.missing(needed) & np.isfinite(reference)
    if not complete.any():
        raise EstimationError(
            "No validation row has the mediator and the outcome model's covariates. Check them."
        )
    scope, reference = replace(scope, rows=scope.rows[complete]), reference[complete]
    z = ModelColumns.learn(covariates, True, scope, population).matrix(scope)
    x, last = np.column_stack([z, reference]), [z.shape[1]]
    first_step = f"step 1 of Midthune's method (rows with a repeat of {calibration.name})"
    if calibration.repeat:
        repeat = validation.measurements[1].values(scope)
        both = complete.copy()
        both[complete] = has = np.isfinite(repeat)
        first = validation.regression(first_step, both, x[has], repeat[has], required=last)
    else:
        first = validation.regression("step 1 of Midthune's method", complete, z, reference)
    values = outcome.encodings[term.text].columns(scope, outcome.encodings[term.text].spans_intercept)[:, 0]
    second = validation.regression(
        "step 2 of Midthune's method", complete, x, values, required=last, within=True
    )
    mediation = Mediation(column, (first, second), calibration.error_variance)
    if last[0] not in second.span.kept or not mediation.reliability(mediation.estimate) > 0:
        cause = "does not rise with the first measurement" if calibration.repeat else "leaves it no variance"
        raise EstimationError(
            f"The effect of {calibration.name} on {term.text} is not identified: given the covariates, the "
            f"reference's {'repeat' if calibration.repeat else 'error_variance'} {cause}. Check that it is "
            "on the formula's scale."
        )
    return mediation


def _mediator_column(
    mediator: str, formula: Formula, outcome: ModelColumns, sources: list[Source], population: Scope
) -> int:
    if sum(column.exposure is not None for column in outcome.columns) != 1 or len(sources) != 1:
        raise SpecificationError(
            "A mediator needs exactly one calibrated exposure, with no spline or interaction: only then is "
            "the total effect the direct one plus a product of two slopes. Remove mediator, or simplify the "
            "model."
        )
    if any(column.exposure and column.name != column.exposure for column in outcome.columns):
        raise SpecificationError(
            "A mediator needs the exposure as a term of its own. Remove its interaction."
        )
    covariates = [i for i, column in enumerate(outcome.columns) if column.term and not column.exposure]
    found = outcome.find(mediator, covariates)
    if found is None:
        raise SpecificationError(
            f"The mediator {mediator!r} must be a covariate of the outcome formula. Add it there, or check "
            f"its name. {suggest(mediator, [outcome.names[index] for index in covariates])}"
        )
    own = outcome.columns[found].term
    others = {
        **{c.name: c.term.variables for i in covariates if i != found and (c := outcome.columns[i]).term},
        **{f"offset({offset.text})": offset.variables for offset in formula.offsets},
        **{f"strata({variable.text})": variable.variables for variable in formula.strata},
    }
    made_from = set(map(population.column, own.variables if own else ()))
    shared = [
        name for name, variables in others.items() if made_from & set(map(population.column, variables))
    ]
    if shared or not own or len(own.factors) > 1:
        raise SpecificationError(
            f"The mediator {mediator!r} must enter the outcome model through one column, but is also in "
            f"{(shared or [outcome.names[found]])[0]}. Its effect is then not one slope: simplify the "
            "formula."
        )
    return found
