"""A model on completed data sets: each gets the whole analysis, and the results are pooled."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np

from surveyrc import options
from surveyrc.arrays import random_stream
from surveyrc.errors import DataError, EstimationError, SurveyRCError, listing
from surveyrc.estimation.pipeline import Settings
from surveyrc.estimation.recipe import Recipe
from surveyrc.incomplete.completion import Completion
from surveyrc.incomplete.pooling import estimates_alone, pooled
from surveyrc.parallel import SERIAL
from surveyrc.public_results import Fit
from surveyrc.report.text.fit import main_quantities
from surveyrc.report.text.subgroups import subgroup_warnings
from surveyrc.results import rubin
from surveyrc.results.checklist import Finding
from surveyrc.results.estimates import Estimates
from surveyrc.results.incomplete import MISSING_AT_RANDOM, IncompleteData
from surveyrc.results.subgroups import with_tests
from surveyrc.variance.multiple_imputation import MultipleImputation
from surveyrc.variance.uncertainty import VarianceMethod

_NOTABLE_MONTE_CARLO_ERROR = 0.15  # of an estimate, in standard errors
_FEWEST_IMPUTATIONS = 100  # of the calibration, in each data set
_MOST_ROWS_SIDE_BY_SIDE = 100_000  # Past it, threads share the work within a data set, so that one is held.
_MOSTLY_MISSING = 0.5
NOTHING_IMPUTED = "Nothing that this model reads was imputed, so it was fitted once."
_NEVER_RANDOM = ("sandwich", "replicate", "unadjusted")


class Judge(Protocol):
    def judged(self, result: Fit, /) -> Fit: ...


Analyse: TypeAlias = Callable[[Recipe, VarianceMethod, Settings, str, tuple[str, ...]], tuple[Fit, Judge]]
"""The whole analysis of one data set, with an interval and subgroups. It may be sent to another process."""


@dataclass(frozen=True, eq=False)
class PooledFitter:
    """Stands in for a `Fitter`."""

    recipe: Recipe
    completion: Completion
    record: IncompleteData
    settings: Settings
    analyse: Analyse
    by: tuple[str, ...]

    @classmethod
    def of(
        cls, recipe: Recipe, completion: Completion, settings: Settings, analyse: Analyse, by: tuple[str, ...]
    ) -> "PooledFitter | None":
        """None if the model reads nothing that was imputed."""
        record = completion.record(recipe, by)
        # A copy of the recipe does not hold its stand-in's matrices.
        return cls(replace(recipe), completion, record, settings, analyse, by) if record else None

    def fit(self, method: VarianceMethod, interval: str | None = None, subgroups: bool = False) -> Fit:
        """Without `interval`, Wald's."""
        rubin.refuse_percentiles(interval)
        draws = method.name not in _NEVER_RANDOM and (method.name != "mi" or self.recipe.calibrations)
        seed = self.settings.seed if self.completion.seed is None else self.completion.seed
        seed = options.seed_or_new(seed) if draws else seed
        workers, count = self.settings.workers, len(self.completion.data_sets)
        within = replace(workers, executor=None, progress=None)
        settings = replace(self.settings, seed=seed, workers=within)
        by = self.by if subgroups else ()
        job = _Job(
            self._with_fixed_knots(), self.completion, self.analyse, interval or "wald", method, settings, by
        )
        complete = job.complete_rows()
        job = replace(job, method=_share_of(method, count))
        alone, label = replace(job, settings=replace(settings, workers=SERIAL)), "Completed data sets"
        if workers.executor:
            others = workers.distribute(_fit_alone, alone, range(1, count), label)
            first, judge = job.fit(0)
        elif len(self.recipe.design.table) > _MOST_ROWS_SIDE_BY_SIDE:
            others = replace(workers, threads=1).map(partial(_fit_alone, job), range(1, count), label)
            first, judge = job.fit(0)
        else:
            tasks: list[Callable[[], Any]] = [partial(alone.fit, 0)]
            tasks += [partial(_fit_alone, alone, index) for index in range(1, count)]
            (first, judge), *others = workers.map(lambda task: task(), tasks, label)
        result = judge.judged(_pooled([first, *others]))
        record = self.record
        if complete and complete[0].layout.names == result.layout.names:
            record = replace(record, complete_rows=complete[0], complete_n=complete[1])
        result = replace(result, incomplete=record)
        found = [*self.completion.data_sets.warnings(), *_warnings(result, record, [first, *others])]
        checklist = sorted([*result.checklist, _assumption(record)], key=lambda finding: finding.point)
        # A model without calibration has no checklist, and its section on missing data states the assumption.
        result = replace(
            result,
            checklist=tuple(checklist) if result.checklist else (),
            warnings=(*result.warnings, *found),
        )
        return replace(result, warnings=(*result.warnings, *subgroup_warnings(result)))

    def _with_fixed_knots(self) -> Recipe:
        """Coefficients can be pooled only if every data set has the same basis."""
        if not any(isinstance(calibration.spline, int) for calibration in self.recipe.calibrations):
            return self.recipe
        exposures = self.completion.recipe(self.recipe, 0).model.matrix.exposures
        calibrations = tuple(
            own if exposure.knots is None else replace(own, spline=tuple(exposure.knots.tolist()))
            for own, exposure in zip(self.recipe.calibrations, exposures, strict=True)
        )
        return replace(self.recipe, calibrations=calibrations)


@dataclass(frozen=True, eq=False)
class _Job:
    recipe: Recipe
    completion: Completion
    analyse: Analyse
    interval: str
    method: VarianceMethod
    settings: Settings
    by: tuple[str, ...]

    def fit(self, index: int) -> tuple[Fit, Judge]:
        seed = self.settings.seed
        if index and seed is not None:
            seed = int(random_stream(seed, "completed data set", index).integers(2**31))
        settings = replace(self.settings, seed=seed, data_set=index)
        try:
            with settings.workers.in_charge():
                recipe = self.completion.recipe(self.recipe, index)
                return self.analyse(recipe, self.method, settings, self.interval, self.by)
        except (DataError, EstimationError) as error:
            raise type(error)(f"In completed data set {index + 1}: {error}") from error

    def complete_rows(self) -> tuple[Estimates, int] | None:
        if (recipe := self.completion.complete_rows(self.recipe)) is None:
            return None
        try:
            found, _ = self.analyse(recipe, self.method, replace(self.settings, data_set=-1), "wald", ())
        except SurveyRCError:
            return None
        return estimates_alone(found), found.n


def _share_of(method: VarianceMethod, count: int) -> VarianceMethod:
    """The data sets share out the imputations of the calibration, since their variances are averaged."""
    if not isinstance(method, MultipleImputation):
        return method
    each = max(-(-method.imputations // count), _FEWEST_IMPUTATIONS)
    return replace(method, imputations=min(each, method.imputations))


def _fit_alone(job: _Job, index: int) -> Fit:
    return job.fit(index)[0]


def _pooled(fits: list[Fit]) -> Fit:
    for column in fits[0].subgroups:
        fitted = [list(fit.subgroups[column].levels) for fit in fits]
        if odd := sorted({level for own in fitted for level in own if not all(level in f for f in fitted)}):
            raise EstimationError(
                f"The subgroup {column} = {listing(odd)} can be fitted in only some of the completed data "
                "sets, so it cannot be pooled. Merge it with another."
            )
    result = pooled(fits)
    return replace(result, subgroups={column: with_tests(own) for column, own in result.subgroups.items()})


def _assumption(record: IncompleteData) -> Finding:
    evidence = f"{MISSING_AT_RANDOM} The checks of the data were made on the first completed data set."
    remedy = "List under auxiliary whatever else predicts the missing values, or who lacks them."
    if record.source == "supplied":
        remedy = (
            "Check that their imputation model held the outcome, this model's terms and the survey design."
        )
    names = tuple(column.name for column in record.columns)
    return Finding(2, "assumption", evidence, remedy, None, names, {"imputed_rows": float(record.rows)})


def _warnings(fit: Fit, record: IncompleteData, fits: list[Fit]) -> Iterator[str]:
    sizes = [own.n for own in fits]
    if min(sizes) < max(sizes):
        yield (
            f"The data sets leave from {min(sizes):,} to {max(sizes):,} rows to analyse, since some values "
            "are missing in only some of them. The counts shown are averages."
        )
    shares = fit.precision().loc[main_quantities(fit), "missing_data_share"].dropna()
    if shares.empty:
        return
    term, share = shares.idxmax(), float(shares.max())
    if share > _MOSTLY_MISSING:
        yield (
            f"Missing data give {share:.0%} of the variance of {term}, so its estimate rests largely on the "
            "imputation models and on the values being missing at random."
        )
    error = np.sqrt(share / (record.data_sets + 1))
    if record.source == "imputed" and error > _NOTABLE_MONTE_CARLO_ERROR:
        yield (
            f"Another seed would move the estimate of {term} by about {error:.2f} standard errors. Set "
            f"data_sets = {max(20, 10 * round(10 * share))} or more."
        )
