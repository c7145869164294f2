"""From an outcome formula, a design and calibrations to a fitted last stage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surveyrc.arrays import Floats, Ints, Mask, crossed
from surveyrc.caching import cached_property
from surveyrc.calibration.alignment import aligned
from surveyrc.calibration.equations import EstimatingEquations
from surveyrc.calibration.exposure import Exposure, calibrated_exposure
from surveyrc.calibration.mediation import Mediation, fit_mediation
from surveyrc.calibration.self_reports import find_self_reports
from surveyrc.calibration.sources.choice import fit_sources, source_of
from surveyrc.calibration.sources.source import Source
from surveyrc.calibration.specification import Specification
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.errors import DataError, DesignError, EstimationError, SpecificationError, listing
from surveyrc.estimation.follow_up import check_follow_up
from surveyrc.estimation.likelihood_correction import for_likelihood
from surveyrc.estimation.placement import check_placement
from surveyrc.estimation.quantities import MEDIATION
from surveyrc.estimation.requests import Requests
from surveyrc.estimation.stage import CalibratedMatrix, Stage
from surveyrc.families.built_in import Family
from surveyrc.formulas.columns import Column, ModelColumns
from surveyrc.formulas.encoding import categories
from surveyrc.formulas.expressions import Expression, Scope
from surveyrc.formulas.formula import Formula
from surveyrc.formulas.rows import RowCounts, choose_rows, missing_values
from surveyrc.linear_algebra import Span, describe_dependency
from surveyrc.solver.likelihood import Likelihood
from surveyrc.solver.outcome_model import OutcomeData, OutcomeModel
from surveyrc.solver.solution import LikelihoodSolution, PlainSolution, Solution

ROLE = "the outcome formula"


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome model with its response, ready to be fitted on any matrix."""

    family: OutcomeModel
    data: OutcomeData
    weights: Floats

    @cached_property
    def likelihood(self) -> Likelihood | None:
        return self.family.likelihood(self.data) if isinstance(self.family, Family) else None

    def absorb(self, x: Floats) -> Floats:
        if self.likelihood is not None:
            return self.likelihood.absorb(x, self.weights)
        return x if self.data.y.ndim == 1 else x - np.average(x, axis=0, weights=self.weights)

    def span(self, x: Floats) -> Span:
        return Span(self.absorb(x), self.weights, x)

    def holds(self, x: Floats) -> Callable[[Floats], Mask]:
        """A test of which columns lie in the space of `x` and the model's baseline."""
        span = self.span(x)
        return lambda columns: span.project(self.absorb(columns), columns)[1]

    def fit(self, x: Floats, span: Span) -> Solution | None:
        data = replace(self.data, x=x)
        if self.likelihood is None:
            return PlainSolution.fit(self.family, data, self.weights)
        return LikelihoodSolution.fit(self.likelihood, data, self.weights, span)


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that is settled before any outcome model is solved."""

    design: SurveyDesign
    formula: Formula
    scope: Scope
    counts: RowCounts
    columns: ModelColumns
    outcome: Outcome
    matrix: CalibratedMatrix
    span: Span
    mediation: Mediation | None
    doubts: tuple[str, ...]
    correction: str
    requests: Requests

    @classmethod
    def of(
        cls,
        formula: Formula,
        design: SurveyDesign,
        calibrations: Sequence[Specification],
        family: OutcomeModel,
        mediator: str | None,
        left_out: Sequence[tuple[str, Mask]],
        correction: str,
        requests: Requests,
    ) -> "Model":
        table = design.table
        if correction == "likelihood":
            calibrations = for_likelihood(family, calibrations)
        check_placement(formula, calibrations, table)
        exposure_columns = {calibration.name: calibration.column_names for calibration in calibrations}
        covariates = [factor for factor in formula.factors if factor.name not in exposure_columns]
        missing = [*left_out, *missing_values(table, [formula.response, *covariates], ROLE)]
        population = Scope(table, np.flatnonzero(design.active), ROLE)
        calibrations = aligned(calibrations, formula, population)
        rows, counts = analysed_rows(design, calibrations, missing)
        scope = Scope(table, rows, ROLE)
        survival = formula.response.function == "Surv"
        columns = ModelColumns.learn(
            formula.terms, formula.intercept or survival, scope, population, exposure_columns
        )
        columns = columns.without_intercept() if survival else columns
        if not columns.columns:
            raise SpecificationError(
                f"{formula.text!r} has nothing to estimate. Add a term to its right side."
            )
        data = _outcome_data(formula, columns.matrix(scope), scope, population)
        if isinstance(family, Family):
            family.check(data, formula.response)
        doubts = _doubts(formula.response, covariates, calibrations, data, scope)
        outcome = Outcome(family, data, design.weights[rows])
        sources = fit_sources(calibrations, design, rows)
        exposures = _exposures(sources, columns, outcome, design.people.shares(rows))
        matrix = CalibratedMatrix(data.x, columns.columns, exposures)
        span = _identified_span(matrix, columns, outcome)
        mediation = (
            None if mediator is None else fit_mediation(mediator, formula, columns, sources, population)
        )
        if mediation and (taken := [name for name in columns.names if name in MEDIATION]):
            raise SpecificationError(
                f"With a mediator, {taken[0]!r} names an effect in the result. Rename that term, or write "
                f"I({taken[0]})."
            )
        return cls(
            design,
            formula,
            scope,
            counts,
            columns,
            outcome,
            matrix,
            span,
            mediation,
            doubts,
            correction,
            requests,
        )

    @property
    def exposures(self) -> Sequence[Exposure]:
        return self.matrix.exposures

    @property
    def population(self) -> Scope:
        return replace(self.scope, rows=np.flatnonzero(self.design.active))

    @property
    def regressions(self) -> list[EstimatingEquations]:
        """Every fit on validation rows: the calibrations', and the mediation's."""
        parts = [part for exposure in self.matrix.exposures for part in exposure.parts]
        parts += self.mediation.parts if self.mediation else ()
        return [part for part in parts if len(part.rows)]

    @cached_property
    def covariates(self) -> Floats:
        return _covariates(self.columns, self.outcome)

    @cached_property
    def adjusted_for(self) -> Callable[[Floats], Mask]:
        """A test of which columns the model's covariates already hold."""
        return self.outcome.holds(self.covariates)

    def widened(self, x: Floats) -> "Model":
        """The model with more covariates at the end, and no mediator."""
        added = tuple(Column(f"added {index}") for index in range(x.shape[1]))
        columns = replace(self.columns, columns=self.columns.columns + added)
        matrix = CalibratedMatrix(np.hstack([self.matrix.base, x]), columns.columns, self.matrix.exposures)
        outcome = replace(self.outcome, data=replace(self.outcome.data, x=matrix.base))
        span = _identified_span(matrix, columns, outcome)
        return replace(self, columns=columns, outcome=outcome, matrix=matrix, span=span, mediation=None)

    def solve(self) -> Stage:
        matrix, names = self.matrix, self.columns.names
        solution = self.outcome.fit(matrix.fitted(), self.span)
        if solution is None or (self.outcome.likelihood is None and np.isnan(solution.params).all()):
            name = self.outcome.family.name
            steadier = " For risk ratios, the poisson family is steadier." * (name == "binomial (log link)")
            raise EstimationError(
                f"The {name} model {self.formula.text!r} did not converge. Look for extreme values, sparse "
                "levels, terms that predict the outcome perfectly (separation), and fitted means that reach "
                f"the end of their range, such as a risk of 1.{steadier}"
            )
        needed = [*matrix.calibrated, *([self.mediation.column] if self.mediation else [])]
        open_ = np.isnan(solution.params)
        if open_[needed].any() or open_.all():
            raise EstimationError(
                f"There is no finite estimate of {listing(names[index] for index in np.flatnonzero(open_))}: "
                "the outcome is predicted perfectly in some rows (separation). Simplify the model or widen "
                "the domain."
            )
        stage = Stage(tuple(names), self.scope.rows, matrix, solution)
        if not matrix.exposures:
            return stage
        projections = [
            self.span.project(self.outcome.absorb(slopes), slopes) for _, slopes in matrix.slopes()
        ]
        exact = (
            self.outcome.likelihood is not None
            and all(exposure.predictors is not None for exposure in matrix.exposures)
            and all(inside.all() for _, inside in projections)
        )
        return replace(
            stage, projections=np.stack([found for found, _ in projections], axis=1), aligned=exact
        )

    def plain_stage(self, x: Floats, names: Sequence[str]) -> Stage | None:
        """The same outcome on a matrix without calibration, if that can be fitted."""
        span = self.outcome.span(x)
        solution = None if span.dependency() else self.outcome.fit(x, span)
        if solution is None:
            return None
        return Stage(tuple(names), self.scope.rows, CalibratedMatrix(x, (), ()), solution)


def incomplete_rows(
    formula: Formula, design: SurveyDesign, calibrations: Sequence[Specification]
) -> list[tuple[str, Mask]]:
    """The rows that lack something that the model needs, by reason. `align` needs nothing more."""
    names = {calibration.name for calibration in calibrations}
    covariates = [factor for factor in formula.factors if factor.name not in names]
    return [
        *missing_values(design.table, [formula.response, *covariates], ROLE),
        *_unpredictable(design, calibrations),
    ]


def _unpredictable(design: SurveyDesign, calibrations: Sequence[Specification]) -> list[tuple[str, Mask]]:
    return [reason for c in calibrations for reason in source_of(c).unpredictable(c, design)]


def analysed_rows(
    design: SurveyDesign, calibrations: Sequence[Specification], missing: Sequence[tuple[str, Mask]] = ()
) -> tuple[Ints, RowCounts]:
    needs = _unpredictable(design, calibrations)
    rows, counts = choose_rows(len(design.table), [*design.exclusions(), *missing, *needs])
    if not len(rows):
        raise DataError(f"No row is left to analyse: {counts}. Check the formulas and the domain.")
    if design.clusters.count(rows)[0] == 1:
        raise DesignError(
            f"The analysed rows ({counts}) all lie in one PSU, so there is no variance to estimate. Widen "
            "the domain."
        )
    return rows, counts


def _doubts(
    response: Expression,
    covariates: Sequence[Expression],
    calibrations: Sequence[Specification],
    data: OutcomeData,
    scope: Scope,
) -> tuple[str, ...]:
    used = [(covariate, ROLE) for covariate in covariates]
    used += [(factor, one.role) for one in calibrations for factor in one.parsed.factors]
    doubts = [d for part, role in [(response, ROLE), *used] for d in part.doubts(replace(scope, role=role))]
    if response.function == "Surv" and data.y[:, 2].any():
        doubts += check_follow_up(response, data.y, used, scope)
    return tuple(dict.fromkeys(doubts))


def _outcome_data(formula: Formula, x: Floats, scope: Scope, population: Scope) -> OutcomeData:
    def numbers(expression: Expression) -> Floats:
        return expression.standardised_on(population).numbers(scope)

    response, size = formula.response, len(scope.rows)
    if response.function != "Surv":
        y = numbers(response)
    elif len(response.arguments) in (2, 3):
        y = np.column_stack([np.full(size, -np.inf), *map(numbers, response.arguments)][-3:])
    else:
        raise SpecificationError(f"Write {response.text} as Surv(time, event) or Surv(start, stop, event).")
    codes = [categories(variable.standardised_on(population), scope).codes for variable in formula.strata]
    return OutcomeData(
        x, y, sum(map(numbers, formula.offsets), np.zeros(size)), crossed(*codes)[0] if codes else None
    )


def _covariates(columns: ModelColumns, outcome: Outcome) -> Floats:
    """A constant and the columns that have no exposure."""
    kept = [column.term is not None and column.exposure is None for column in columns.columns]
    return np.vstack([np.ones(len(outcome.weights)), outcome.data.x.T[kept]]).T


def _exposures(
    sources: Sequence[Source], columns: ModelColumns, outcome: Outcome, shares: Floats
) -> list[Exposure]:
    """`shares` are the rows' of their people, whom a spline's knots and percentiles count once."""
    if not sources:
        return []
    holds = outcome.holds(_covariates(columns, outcome))
    found = find_self_reports(sources, [holds(source.x) for source in sources])
    return [calibrated_exposure(*pair, outcome.weights * shares) for pair in zip(sources, found, strict=True)]


def _identified_span(matrix: CalibratedMatrix, columns: ModelColumns, outcome: Outcome) -> Span:
    span = outcome.span(matrix.fitted())
    if not (involved := span.dependency()):
        return span
    names, size = columns.names, len(outcome.weights)
    fixed = [index for index, column in enumerate(columns.columns) if column.exposure is None]
    among_covariates = (
        [fixed[index] for index in outcome.span(outcome.data.x[:, fixed]).dependency()] if fixed else []
    )
    exposures = dict.fromkeys(columns.columns[index].exposure or "" for index in involved)
    if among_covariates or not any(exposures):
        where = " within the strata" if outcome.data.strata is not None else ""
        raise EstimationError(
            f"In {ROLE}, {describe_dependency(names, among_covariates or involved)}{where} among the "
            f"{size:,} analysed rows. Remove a term."
        )
    raise EstimationError(
        f"The exposure {' and '.join(filter(None, exposures))} is not identified: "
        f"{describe_dependency(names, involved)}. A calibrated exposure is a combination of its "
        "calibration's predictors, so each needs one of its own, the self-report, that stays out of the "
        "outcome model."
    )
