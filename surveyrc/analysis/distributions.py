"""`distribution`: the true exposure's mean, percentiles and shares past cut-offs."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from surveyrc import options
from surveyrc.analysis.arguments import as_calibrations, checked_settings
from surveyrc.analysis.descriptives import setting_of
from surveyrc.analysis.inference import Inference
from surveyrc.analysis.labels import units_label
from surveyrc.arrays import Floats, Ints
from surveyrc.caching import cached_property
from surveyrc.calibration.calibration import Calibration
from surveyrc.calibration.exposure import Exposure
from surveyrc.calibration.sources.choice import fit_sources
from surveyrc.calibration.validation_sample import LATER_ROWS
from surveyrc.checklist import advice, columns_used
from surveyrc.checklist.distributions import about_cut_offs, about_groups, about_precision, about_shape
from surveyrc.data.table import Condition, Frame, Table
from surveyrc.descriptives.long_data import about_first_rows, first_rows
from surveyrc.descriptives.variables import groups_of, named_column
from surveyrc.design.design import Design, plain_design
from surveyrc.design.survey_design import SurveyDesign
from surveyrc.errors import DataError, SpecificationError, SurveyRCWarning, counted, listing
from surveyrc.estimation.mixture import Cells, Mixture, Tail, with_spread
from surveyrc.estimation.model import analysed_rows
from surveyrc.estimation.pipeline import Settings
from surveyrc.estimation.quantities import Layout
from surveyrc.parallel import Progress
from surveyrc.report.text.effects import TOO_SMALL
from surveyrc.results.description import NAMING, NUMBERS, Shape, TrueExposure
from surveyrc.results.estimates import Estimates, interval_rows, named_variances
from surveyrc.variance.methods import variance_method
from surveyrc.variance.mixture_estimator import MixtureEstimator
from surveyrc.variance.uncertainty import VarianceMethod

CutOffs: TypeAlias = float | str | Sequence[float | str] | None

_PERCENTILES = (5, 10, 25, 50, 75, 90, 95)
_MOST_STATISTICS = 2000
_MOST_CELLS_SHARED = 1000  # Few are quicker to integrate once for all the groups than for each apart.
_VAGUE_SPREAD = 0.4  # the relative standard error of the variance between people
_SHORT_ERRORS = 0.8  # of the sandwich's
_FEWEST_IN_A_BAR, _MOST_BARS, _POINTS = 25, 30, 120


def distribution(
    design: Design | Frame,
    calibration: Calibration,
    *,
    percentiles: float | Sequence[float] = _PERCENTILES,
    above: CutOffs = None,
    below: CutOffs = None,
    by: str | Sequence[str] | None = None,
    domain: Condition | None = None,
    variance: str | VarianceMethod | None = None,
    interval: str | None = None,
    level: float = 0.95,
    df: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """The distribution of the true exposure, in the measurement's own units. See `fit` for the last options.

    It is the weighted mixture, over the cohort's rows, of each row's distribution given the calibration's
    predictors. Wald's intervals are on the logit scale for shares, and on the log scale for positive amounts.

    Args:
        design: The survey design, or a frame that is a simple random sample.
        calibration: One that knows the exposure's spread, from `repeat` or `error_variance`.
        percentiles: Each between 0 and 100. The mean is always given.
        above: Cut-offs, for the share over each. A column's name gives each person their own.
        below: The same for the share at or under each.
        by: Columns of the calibration, whose levels form groups after "(all)".
        domain: A condition, as for `Design.subset`. The calibration is fitted within it.
        variance: By default "replicate" if the design has replicates, and otherwise "sandwich".

    Returns:
        A frame like `describe`'s, whose `statistic` is "mean", "p5", "above 2300" and so on.
    """
    if not isinstance(calibration, Calibration):
        raise SpecificationError(
            'calibration must be one Calibration, such as Calibration("fibre", "day1 ~ age", method="nci", '
            'repeat="day2").'
        )
    request, inference = Request.of(percentiles, above, below, by), Inference(interval, level, df)
    method = None if variance is None else variance_method(variance)
    settings = checked_settings(seed, None, threads, None, progress)
    with settings.workers.in_charge():
        table, messages = Tabulator(plain_design(design, domain), calibration, request).table(
            method, inference, settings
        )
    for message in messages:
        warnings.warn(message, SurveyRCWarning, stacklevel=2)
    return table


@dataclass(frozen=True)
class Request:
    """The options that need no data. Each of `tails` is "above" or "below", with a number or a column."""

    percentiles: tuple[float, ...]
    tails: tuple[tuple[str, float | str], ...]
    by: tuple[str, ...]

    @classmethod
    def of(
        cls, percentiles: object = _PERCENTILES, above: object = None, below: object = None, by: object = None
    ) -> "Request":
        wanted = tuple(
            dict.fromkeys(options.number("Each percentile", p, 0, 100) for p in _listed(percentiles))
        )
        if wanted and max(wanted) < 1:
            raise SpecificationError(
                f"percentiles run from 0 to 100, but all of {listing(wanted)} are under 1. For the median, "
                "write 50."
            )
        tails = [
            (side, own if isinstance(own, str) else options.number(f"Each cut-off of {side}", own))
            for side, given in (("above", above), ("below", below))
            for own in _listed(given)
        ]
        return cls(wanted, tuple(dict.fromkeys(tails)), options.names("by", () if by is None else by))

    @property
    def statistics(self) -> list[str]:
        tails = [f"{side} {own if isinstance(own, str) else format(own, '.12g')}" for side, own in self.tails]
        return ["mean", *(f"p{percentile:.12g}" for percentile in self.percentiles), *tails]


def _listed(value: Any) -> list[object]:
    plain = value.tolist() if hasattr(value, "tolist") else value
    return [] if plain is None else list(plain) if isinstance(plain, list | tuple | range) else [plain]


def _values(table: Table, name: str) -> Floats | Ints:
    column = table.resolve(name, "person")
    return table.groups(column).codes if table.is_factor(column) else table.numbers(column, "person")


class Tabulator:
    """A request checked against its data, with its calibration fitted."""

    def __init__(self, design: SurveyDesign, calibration: Calibration, request: Request) -> None:
        self._design, self._request, table = design, request, design.table
        (own,) = (replace(plain, needs_spread=True) for plain in as_calibrations(calibration))
        self._by = [named_column(table, name, "by")[0] for name in request.by]
        if outside := [name for name in self._by if name not in map(table.find, own.parsed.predictors)]:
            raise SpecificationError(
                f"by names {listing(outside)}, which {own.role} lacks, so the groups would come out too "
                "alike. Add that to its formula, or give each group as a domain."
            )
        self._rows, self.counts = analysed_rows(design, [own])
        self._every_visit, firsts = self._rows, first_rows(design, self._rows, self._by)
        if later := len(self._rows) - len(firsts):
            self._rows = firsts
            self.counts = replace(self.counts, excluded=self.counts.excluded | {LATER_ROWS: later})
        self._columns = {name: self._cut_offs(name) for _, name in request.tails if isinstance(name, str)}
        self._groups = list(groups_of(table, self._by, self._rows))
        if len(self._groups) * len(request.statistics) > _MOST_STATISTICS:
            raise SpecificationError(
                f"{len(self._groups):,} groups with {len(request.statistics):,} statistics each are past the "
                f"limit of {_MOST_STATISTICS:,}. Ask for fewer."
            )
        self._source = with_spread(fit_sources([own], design, self._rows)[0], design, "A distribution")
        marginal = self._source.marginal(self._source.estimate)
        assert marginal is not None
        self._marginal = marginal

    def table(
        self, method: VarianceMethod | None, inference: Inference, settings: Settings
    ) -> tuple[pd.DataFrame, list[str]]:
        """The frame, and its warnings."""
        design, source, statistics = self._design, self._source, self._request.statistics
        method = method or variance_method("replicate" if design.replicates else "sandwich")
        places = [(group, statistic) for group, _ in self._groups for statistic in statistics]
        names = [f"{statistic} in {group}" for group, statistic in places]
        estimator = MixtureEstimator(design, source, self._mixtures, names, settings)
        df = inference.df_of(design, self._rows)
        found = inference.of_estimator(estimator, method, Layout(tuple(names)), df)
        label = units_label(source, self._marginal.axis)
        frame = pd.DataFrame([(source.calibration.name, label, "", *place) for place in places], None, NAMING)
        counts = np.concatenate([mixture.counts for mixture in self._mixtures])
        numbers = [*self._numbers(found).T, df, counts, self._sizes.repeat(len(statistics)) - counts]
        frame = frame.assign(**dict(zip(NUMBERS, numbers, strict=True)))
        messages = list(dict.fromkeys([*self.doubts(), *self._about_errors(estimator, found)]))
        exposure = TrueExposure(
            formula=source.calibration.formula,
            method=source.calibration.method_name,
            variance=found.uncertainty.description,
            interval=found.interval,
            seed=estimator.used_seed,
            rows=str(self.counts),
            geometric=source.unbiased_on_scale and not self._marginal.axis.is_linear,
            warnings=tuple(messages),
            shape=self._shape(),
        )
        setting = replace(setting_of(design, self._by, self._groups, inference.level), exposure=exposure)
        order = np.argsort(np.arange(len(frame)) % len(statistics), kind="stable")
        return setting.attached(frame.iloc[order].reset_index(drop=True)), messages

    def doubts(self) -> Iterator[str]:
        design, source, everyone = self._design, self._source, np.arange(len(self._design.table))
        yield from source.warnings
        yield from advice.about_repeats(Exposure(source, None, source.parts, None))
        yield from about_precision(source, self._marginal)
        if design.people.column:
            names = [
                *filter(None, map(design.table.find, source.calibration.parsed.predictors)),
                *self._columns,
            ]
            yield from about_first_rows(
                design, self._every_visit, self._rows, {name: _values(design.table, name) for name in names}
            )
        yield from about_shape(source, design, self._mixtures[0])
        groups = {f"the group {label}": np.isin(everyone, rows) for label, rows in self._groups[1:]}
        yield from about_groups(source, design, groups | {"the domain": design.active})
        yield from about_cut_offs(source, design, self._columns)
        for name, values in self._columns.items():
            if lacking := int(np.isnan(values[self._rows]).sum()):
                yield f"The share past {name} leaves out {counted(lacking, 'row')} without that cut-off."
        yield from design.doubts_for([*columns_used.of_calibrations([source.calibration]), *self._columns])

    def _cut_offs(self, name: str) -> Floats:
        table = self._design.table
        values = table.numbers(table.resolve(name, "a cut-off"), "a cut-off")
        if np.isnan(values[self._rows]).all() or np.isinf(values[self._rows]).any():
            raise DataError(f"The cut-off {name!r} is infinite, or missing in every row. Correct its values.")
        return values

    @cached_property
    def _mixtures(self) -> list[Mixture]:
        shares = [percentile / 100 for percentile in self._request.percentiles]
        tails = [
            Tail(side == "above", self._columns[own][self._rows] if isinstance(own, str) else np.array(own))
            for side, own in self._request.tails
        ]
        mixtures: list[Mixture] = []
        for _, rows in self._groups:
            members = np.searchsorted(self._rows, rows)
            shared = mixtures and len(mixtures[0].cells) <= _MOST_CELLS_SHARED
            cells = mixtures[0].cells if shared else Cells(self._source, self._marginal, members, tails)
            mixtures.append(Mixture(cells, members, self._design.weights[rows], shares))
        return mixtures

    @property
    def _sizes(self) -> Floats:
        """Each group's rows in the domain, with those that lack a predictor or every measurement."""
        everyone = first_rows(self._design, np.flatnonzero(self._design.active), self._by)
        active = dict(groups_of(self._design.table, self._by, everyone))
        return np.array([len(active.get(label, rows)) for label, rows in self._groups])

    def _numbers(self, found: Estimates) -> Floats:
        """Each estimate, error and interval. Wald's is on a scale that keeps it in range."""
        rows, request = interval_rows(found, np.arange(len(found.values)))[:, :4], self._request
        share = np.tile(np.arange(len(request.statistics)) > len(request.percentiles), len(self._groups))
        rows[share, 0] = rows[share, 0].clip(0, 1)
        values, reach = rows[:, :1], (rows[:, 3:] - rows[:, 2:3]) / 2 * [-1, 1]
        inside = (rows[:, 0] > 0) & (found.interval == "wald")
        with np.errstate(all="ignore"):
            logits, logs = (
                expit(logit(values) + reach / (values * (1 - values))),
                values * np.exp(reach / values),
            )
        for limits, where in (
            (logits, share & (rows[:, 0] < 1)),
            (logs, ~share & self._marginal.axis.is_positive),
        ):
            rows[where & inside, 2:] = limits[where & inside]
        rows[share, 2:] = rows[share, 2:].clip(0, 1)
        return rows

    def _about_errors(self, estimator: MixtureEstimator, found: Estimates) -> Iterator[str]:
        yield from found.uncertainty.warnings
        if not found.uncertainty.carries_calibration:
            yield TOO_SMALL
        if estimator.error_of_spread > _VAGUE_SPREAD:
            yield (
                f"The variance of {self._source.calibration.name} between people is poorly known: its "
                f"standard error is {estimator.error_of_spread:.0%} of it. So the intervals of outer "
                "percentiles and shares may be too short. It needs more people with a repeat: widen the "
                "domain, or use whole_cohort."
            )
        if found.method == "mi":
            stacked = np.diag(estimator.linearised() + estimator.outside_covariance())
            ratio = np.sqrt(np.nanmin(named_variances(found)[stacked > 0] / stacked[stacked > 0], initial=1))
            if ratio < _SHORT_ERRORS:
                yield (
                    'The variance method "mi" redraws the calibration as if its rows were independent, and '
                    f"here gives errors as low as {ratio:.0%} of the design's. For a distribution, use "
                    '"sandwich" or "replicate".'
                )

    def _shape(self) -> Shape | None:
        """Densities for a plot. Single measurements are in bars, so that none shows a participant."""
        source, design, everyone = self._source, self._design, self._mixtures[0]
        study = source.validation
        if study is None:
            return None
        readings, rows = source.single_readings(), study.scope.rows
        weights = np.ones(len(rows)) if study.external else (design.weights * design.active)[rows]
        kept = np.isfinite(readings) & (weights > 0)
        readings, weights = readings[kept], weights[kept] / weights[kept].sum()
        if (bars := min(_MOST_BARS, len(readings) // _FEWEST_IN_A_BAR)) < 2:
            return None
        low, high = everyone.percentiles(np.array([0.002, 0.97]))
        ends = np.quantile(readings, [0.01, 0.97], weights=weights, method="inverted_cdf")
        # Round ends are nobody's own value.
        step = 10.0 ** np.floor(np.log10((max(high, ends[1]) - min(low, ends[0])) / 4))
        low, high = np.floor(min(low, ends[0]) / step) * step, np.ceil(max(high, ends[1]) / step) * step
        usual = np.diff(everyone.below(np.linspace(low, high, _POINTS + 1)))
        single = np.histogram(readings, bars, (low, high), weights=weights)[0]
        return Shape(float(low), float(high), tuple(usual.tolist()), tuple(single.tolist()))
