"""Point 2: the complete rows stand for all only if being complete does not depend on the outcome."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from surveyrc.arrays import Floats, Mask
from surveyrc.checklist import dependence
from surveyrc.checklist.impact import Impact
from surveyrc.checklist.readings import self_report_term
from surveyrc.checklist.screening import FEWEST_ROWS, STRICT, any_p, standardised
from surveyrc.checklist.significance import p_text
from surveyrc.errors import SurveyRCError, counted
from surveyrc.estimation.model import Model
from surveyrc.formulas.columns import ModelColumns
from surveyrc.formulas.expressions import BASES, Expression, Scope
from surveyrc.formulas.formula import Term
from surveyrc.results.checklist import Finding

_NOTABLE_SHIFT = 0.1  # between the analysed rows and all, in standard deviations
_MOST_GROUPS = 8
_MOSTLY = 0.8
_IMPUTE = 'Impute the missing values with incomplete = "impute". Or reweight. '
_REWEIGHT = (
    "Adjust the design with nonresponse(), taking the complete rows as respondents and narrow groups of "
    "{} as classes (or a formula), and give any calibration in the cohort weighted = true."
)


def dropped_rows(model: Model, impact: Impact) -> Iterator[Finding]:
    scope = model.population
    if len(scope.rows) - len(model.scope.rows) < FEWEST_ROWS:
        return
    kept = np.isin(scope.rows, model.scope.rows)
    y, (terms, reports) = _outcome(model, kept), _predictors(model)
    for x in terms.values():
        # An analysed person may lack a first reading, or have a zero recall under a logarithm.
        if (lacking := kept & np.isnan(x[:, 0])).any():
            x[lacking] = np.median(x[kept & ~lacking], axis=0) if lacking.sum() < kept.sum() else 0.0
    known = np.isfinite(y.reshape(len(kept), -1)[:, -2:]).all(axis=1)
    yield from _by_outcome(model, impact, kept, y, ~kept & known, terms, reports)
    yield from _by_predictors(model, kept, ~kept & ~known, terms, "warn")
    yield from _by_predictors(model, kept, ~kept & known, terms, "assumption")


def _by_outcome(
    model: Model,
    impact: Impact,
    kept: Mask,
    y: Floats,
    dropped: Mask,
    terms: dict[str, Floats],
    reports: list[str],
) -> Iterator[Finding]:
    """The rows that lack each term are compared on the outcome, given the terms that they do have."""
    rows = model.population.rows
    weights, has = model.design.weights[rows], {name: np.isfinite(x[:, 0]) for name, x in terms.items()}
    lacking = sorted(has, key=lambda name: -np.count_nonzero(dropped & ~has[name]))[:_MOST_GROUPS]
    tests, left = [], dropped
    for name in [*lacking, None]:
        group = left if name is None else left & ~has[name]
        left = left & ~group
        if group.sum() < FEWEST_ROWS:
            continue
        usable = [other for other in terms if has[other][group].mean() >= _MOSTLY]
        used = kept | np.logical_and.reduce([group, *(has[other] for other in usable)])
        covariates, reported = [
            np.hstack([np.zeros((used.sum(), 0)), *(terms[o][used] for o in usable if (o in reports) == own)])
            for own in (False, True)
        ]
        found = dependence.on_outcome(
            group[used], y[used], covariates, reported, weights[used], model.design, rows[used]
        )
        tests += [(found, name, group, used)] if found else []
    tests, count = [test for test in tests if test[0].p * len(tests) < STRICT], len(tests)
    if not tests:
        return
    move = impact.of_weights(np.prod([found.factors()[kept[used]] for found, _, _, used in tests], axis=0))
    shift = sum(abs(found.difference) * weights[group].sum() for found, _, group, _ in tests) / weights.sum()
    if not move.matters and shift < _NOTABLE_SHIFT:
        return
    found, name, group, _ = min(tests, key=lambda test: test[0].p)
    why = f"for lack of {name}" if name else "as incomplete"
    evidence = (
        f"The {counted(int(group.sum()), 'row')} left out {why} differ from the analysed rows by "
        f"{found.text}, given the predictors that they have ({p_text(found.p * count)}). That biases the "
        "estimates, unless the missing values themselves explain it."
        f"{move.sentence('Roughly weighting for it')}"
    )
    names = tuple(name for _, name, _, _ in tests if name)
    remedy = _IMPUTE * _imputable(model, dropped) + _REWEIGHT.format("the outcome")
    statistics = {"p[dropped]": found.p * count, **move.statistics}
    yield Finding(2, "warn", evidence, remedy, None, names, statistics)


def _by_predictors(
    model: Model, kept: Mask, dropped: Mask, terms: dict[str, Floats], status: str
) -> Iterator[Finding]:
    """Harmless in itself. But where the outcome is missing, it is the only sign of who was lost."""
    rows, tests = model.population.rows, {}
    for name, x in terms.items():
        group = dropped & np.isfinite(x[:, 0])
        used = kept | group
        weights = model.design.weights[rows[used]]
        shares = weights / weights.sum()
        share = shares @ group[used]
        if group.sum() < FEWEST_ROWS or share < _NOTABLE_SHIFT**2:
            continue
        scaled = standardised(x[used], weights)
        influence = (shares * (group[used] - share))[:, None] * scaled
        totals = influence.sum(axis=0)
        if np.abs(totals).max() / (1 - share) < _NOTABLE_SHIFT:
            continue
        floor = share * (1 - share) * (shares**2 @ scaled**2)
        p = any_p(totals, influence, model.design, rows[used], floor)
        if p * len(terms) < STRICT:
            tests[name] = float(totals[np.abs(totals).argmax()] / (share * (1 - share)))
    if not tests:
        return
    listed = ", ".join(f"{name} ({size:+.2f} SD)" for name, size in tests.items())
    evidence = (
        f"The {counted(int(dropped.sum()), 'row')} left out {'without' if status == 'warn' else 'with'} an "
        f"outcome differ from the analysed rows in {listed}. The estimates are assumed to hold for them too"
    )
    evidence += ", which fails if the outcome itself decided who was lost." if status == "warn" else "."
    remedy = "Report who was left out. " + _IMPUTE * (status != "warn" and _imputable(model, dropped))
    remedy += _REWEIGHT.format("whatever explains the loss")
    statistics = {f"dropped[{name}]": size for name, size in tests.items()}
    yield Finding(2, status, evidence, remedy, None, tuple(tests), statistics)


def _imputable(model: Model, dropped: Mask) -> bool:
    """Whether most of these rows would come back. A person without any reading of their own does not."""
    scope, back = model.population, dropped.copy()
    for exposure in model.matrix.exposures:
        if exposure.source.uses_own_readings and (study := exposure.source.validation):
            back &= ~np.logical_and.reduce([reading.missing(scope) for reading in study.measurements])
    return scope.table.basis is None and bool(2 * back.sum() > dropped.sum())


def _outcome(model: Model, kept: Mask) -> Floats:
    """On the domain's rows, NaN where it is missing or could not be analysed."""
    response, scope, own = model.formula.response, model.population, model.outcome.data.y
    y = np.full((len(kept), *own.shape[1:]), np.nan)
    y[kept] = own
    others = replace(scope, rows=scope.rows[~kept])
    if own.ndim == 1:
        y[~kept] = _numbers(response, scope, others)
    else:
        y[~kept, 1:] = np.column_stack([_numbers(a, scope, others) for a in response.arguments[-2:]])
    return y


def _numbers(expression: Expression, population: Scope, scope: Scope) -> Floats:
    expression = expression.standardised_on(population)
    try:
        values = expression.numbers(scope, finite=False)
    except SurveyRCError:
        return np.full(len(scope.rows), np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _predictors(model: Model) -> tuple[dict[str, Floats], list[str]]:
    """Each term's columns on the domain's rows, NaN where it is missing; and which terms are self-reports."""
    scope, formula, names = model.population, model.formula, {e.name for e in model.exposures}
    wanted = [Term(tuple(f for f in term.factors if f.name not in names)) for term in formula.terms]
    wanted += [Term((offset,)) for offset in formula.offsets]
    wanted += [Term((variable.as_factor(),)) for variable in formula.strata]
    reports = []
    for exposure in model.exposures:
        parsed = exposure.source.calibration.parsed
        own = Term((parsed.response,)) if exposure.source.uses_own_readings else self_report_term(exposure)
        wanted += [*parsed.terms, *([own] if own else [])]
        reports += [own.text] if own else []
    found = {text: _columns(term, scope) for text, term in {t.text: t for t in wanted if t.factors}.items()}
    return {text: columns for text, columns in found.items() if columns.shape[1]}, reports


def _columns(term: Term, scope: Scope) -> Floats:
    """No columns where the rows that are left out hold what no model could take."""
    single = term.factors[0] if len(term.factors) == 1 else None
    try:
        complete = scope.complete(term.factors)
        values = ModelColumns.learn([term], True, complete, scope).matrix(complete)[:, 1:]
    except SurveyRCError:  # such as the log of a zero
        if single and single.function not in ("C", *BASES):
            return _numbers(single, scope, scope)[:, None]
        return np.zeros((len(scope.rows), 0))
    columns = np.full((len(scope.rows), values.shape[1]), np.nan)
    columns[~scope.missing(term.factors)] = values
    return columns
