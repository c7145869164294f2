"""Warnings about proportional hazards, periods of follow-up and margins."""

from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, Context

import numpy as np

from surveyrc.arrays import Floats
from surveyrc.errors import counted, listing
from surveyrc.estimation.margin_settings import Setting
from surveyrc.estimation.model import Model
from surveyrc.report.text import wording
from surveyrc.results.estimates import named_variances
from surveyrc.results.fit import FitValues
from surveyrc.results.margins import MarginEstimates
from surveyrc.results.periods import PeriodEstimates

_FAILS_BELOW = 0.05
_FEWEST_EVENTS_PER_TERM = 5
_BLUR_IN_ERRORS, _BLUR_AS_SHARE = 0.5, 0.05


def _typed_cut(time: float, times: Floats) -> str:
    """In few digits, but rounded past no time: a period includes its end, and many events may tie there."""
    later = times[times > time].min(initial=np.inf)
    for digits in range(6, 17):
        typed = Context(digits, ROUND_CEILING).create_decimal(repr(time))
        if float(typed) < later:
            return f"{float(typed):.{digits}g}"
    return repr(time)


def about_hazards(model: Model, fit: FitValues) -> Iterator[str]:
    y, failed = model.outcome.data.y, [test for test in fit.hazard_tests if test.p < _FAILS_BELOW]
    for test in (test for test in failed if test.exposure and not model.requests.periods):
        middle = _typed_cut(float(np.quantile(y[y[:, 2] == 1, 1], 0.5, method="lower")), y[:, 1])
        plain = ' Periods need correction = "calibration".' * (fit.correction == "likelihood")
        yield (
            f"The hazard ratio of {test.term} seems to change with time (test of proportional hazards, "
            f"{wording.p_statement(test.p)}), so the one shown is an average over follow-up. For a ratio in "
            f"each period, add periods = [{middle}], which halves the events, or cut points that you "
            f"chose beforehand.{plain}"
        )
    names = {name.casefold() for name in model.requests.margins}
    terms = {term.text for term in model.formula.terms if names & {*map(str.casefold, term.variables)}}
    if doubted := [test.term for test in failed if test.term in terms]:
        yield (
            f"The margins assume proportional hazards, which the test of {listing(doubted)} puts in doubt. "
            "To see how much that matters, censor the follow-up at the time of interest and fit again."
        )


def about_periods(fit: FitValues, found: PeriodEstimates) -> Iterator[str]:
    width = len(fit.layout.terms)
    for period in found.periods:
        if period.events < _FEWEST_EVENTS_PER_TERM * width:
            yield (
                f"The period {period.label} has only {counted(period.events, 'event')} for "
                f"{counted(width, 'coefficient')}, so its ratios may be too far from 1 and its intervals too "
                "short. Give fewer periods."
            )
    own = found.estimates.uncertainty.warnings
    yield from (f"By period: {text}" for text in own if text not in fit.uncertainty.warnings)


def about_margins(found: MarginEstimates, settings: Sequence[Setting], blur: Floats | None) -> Iterator[str]:
    """`blur` is how far each lies above the margin at the true exposure."""
    estimates = found.estimates
    names, values = np.array(estimates.layout.names), estimates.values
    yield from (text for setting in settings for text in setting.warnings)
    yield from estimates.uncertainty.warnings
    if (outside := (values < found.lower) | (values > found.upper)).any():
        yield (
            f"The margin at {listing(names[outside].tolist())} is an impossible {found.measure}. Use a link "
            "that keeps it in range, as the logistic family does for a 0/1 outcome."
        )
    if blur is None:
        return
    sizes, room = np.nan_to_num(np.abs(blur)), np.minimum(np.abs(values), np.abs(found.upper - values))
    matters = (sizes > _BLUR_IN_ERRORS * np.sqrt(named_variances(estimates))) & (
        sizes > _BLUR_AS_SHARE * room
    )
    if matters.any():
        worst = int(np.argmax(sizes * matters))
        remedy = ', or in a logistic model use correction = "likelihood"' * (found.measure == "prevalence")
        yield (
            f"The margin at {names[worst]} describes people whose calibrated value is that, and whose true "
            "exposures scatter about it. The effect is so strong that, at the true exposure itself, the "
            f"{found.measure} may be as much as {sizes[worst]:.2g} "
            f"{'lower' if blur[worst] > 0 else 'higher'}. Report the margins as being at calibrated "
            f"values{remedy}."
        )
