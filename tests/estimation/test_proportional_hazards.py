"""The test of proportional hazards. Its size and power are measured in studies/proportional_hazards.py."""

import re

import numpy as np
import pandas as pd
import pytest
from core_oracles import COHORT, R_SURVIVAL, calibration, design_of, fit, scheme
from scipy import stats

import surveyrc as rc
from surveyrc.analysis.arguments import specify
from surveyrc.checklist.further import _typed_cut
from surveyrc.estimation.proportional_hazards import risk_sets
from surveyrc.families.fitted_hazard import FittedHazard

FORMULAS = {
    "plain": "Surv(time, died) ~ report + age + site",
    "tied": "Surv(visit, tied) ~ report + age + site",
    "late_entry": "Surv(start, stop, died) ~ report + age + strata(site)",
}


def cox(formula, design, exposure=None, **options):
    return fit(formula, design, exposure, family="cox", variance="sandwich", **options)


def drift(formula, data):
    """Each row's score and the information, in the terms' own units."""
    model = specify(formula, design_of(data), family="cox")
    solution, sets = model.solve().solution, risk_sets(model)
    clock = stats.rankdata(model.outcome.data.y[sets.events, 1]) / len(sets.events)
    return FittedHazard(sets, solution.maximum.eta, model.outcome.weights).drift(solution.data.x, clock)


@pytest.mark.parametrize("name", FORMULAS)
def test_the_working_statistic_is_that_of_cox_zph(name):
    scores, information = drift(FORMULAS[name], COHORT.assign(w=1.0))
    total = scores.sum(axis=0)
    assert total @ np.linalg.solve(information, total) == pytest.approx(R_SURVIVAL["hazards"][name], rel=1e-6)


@pytest.mark.parametrize("name", FORMULAS)
def test_a_psus_scores_are_the_statistics_derivative_in_its_weight(name):
    own = (COHORT["cluster"] == 3).to_numpy()
    above, below = (
        drift(FORMULAS[name], COHORT.assign(w=COHORT["w"] * (1 + step * own))) for step in (1e-4, -1e-4)
    )
    slope = (above[0].sum(axis=0) - below[0].sum(axis=0)) / 2e-4
    np.testing.assert_allclose(drift(FORMULAS[name], COHORT)[0][own].sum(axis=0), slope, rtol=1e-4)


def test_one_column_is_a_t_test_on_the_psus_totals():
    scores, information = drift(FORMULAS["plain"], COHORT)
    totals = (
        pd.Series(np.linalg.solve(information, scores.T)[0])
        .groupby([COHORT["stratum"], COHORT["cluster"]])
        .sum()
    )
    variance = sum(len(own) * own.var() for _, own in totals.groupby("stratum"))
    found = cox(FORMULAS["plain"], design_of()).proportional_hazards()
    assert found.loc["report", "p"] == pytest.approx(
        2 * stats.t.sf(abs(totals.sum()) / np.sqrt(variance), 12)
    )
    assert found["columns"].to_dict() == {"report": 1, "age": 1, "site": 2, "(global)": 4}


@pytest.mark.parametrize("design", ["linearised", "raked", "supplied"])
def test_the_exposures_test_is_the_self_reports_whatever_the_calibration(design):
    corrected = cox("Surv(time, died) ~ x + bmi + age + sex", scheme(design), calibration())
    plain = cox("Surv(time, died) ~ report + bmi + age + sex", scheme(design))
    np.testing.assert_allclose(
        corrected.proportional_hazards().iloc[[0, -1]], plain.proportional_hazards().iloc[[0, -1]]
    )


def test_there_may_be_more_columns_than_degrees_of_freedom():
    found = cox("Surv(time, died) ~ poly(age, 4) * site + report", design_of()).proportional_hazards()
    assert found.loc["(global)", "columns"] > 12
    assert found["p"].between(0, 1).all()


def test_a_separated_level_leaves_the_other_tests():
    data = COHORT.assign(rare=(COHORT["died"] == 0) & (COHORT["age"] > 65))
    found = cox("Surv(time, died) ~ report + rare", design_of(data)).proportional_hazards()["p"]
    without = cox("Surv(time, died) ~ report", design_of(data), domain=~data["rare"]).proportional_hazards()[
        "p"
    ]
    assert np.isnan(found["rare"])
    assert found["report"] == pytest.approx(without["report"], rel=1e-4)


def test_matched_sets_have_no_test():
    result = cox("Surv(one, died) ~ report + strata(cluster)", design_of(COHORT.assign(one=1)))
    with pytest.raises(rc.SpecificationError, match="different times"):
        result.proportional_hazards()


def test_the_warnings_remedy_finds_the_change():
    random, size = np.random.default_rng(4), 6000
    x = random.normal(size=size)
    dose, early = random.exponential(size=size), 0.1 * np.exp(0.5 * x)
    time = np.where(dose < 2 * early, dose / early, 2 + (dose - 2 * early) / 0.1)
    data = pd.DataFrame({"time": np.minimum(time, 4.5), "died": 1 * (time < 4.5)})
    data = data.assign(
        report=x + random.normal(0, 0.5, size), marker=np.where(np.arange(size) < 900, x, np.nan)
    )
    model = "Surv(time, died) ~ x", data, calibration("marker ~ report")
    (warning,) = cox(*model).warnings
    mended = cox(*model, periods=[float(re.search(r"periods = \[(.*?)\]", warning)[1])])
    table = mended.periods()
    assert not mended.warnings
    assert table["lower"][0] < np.exp(0.5) < table["upper"][0]
    assert table["lower"][1] < 1 < table["upper"][1]
    assert table["p_interaction"][0] < 0.001


@pytest.mark.parametrize("time", [70 / 12, 68 / 12, 5.5, 0.1, 1e7 / 3, 24.0])
@pytest.mark.parametrize("gap", [1 / 12, 1e-7])
def test_the_suggested_cut_keeps_its_tied_events_in_the_first_period(time, gap):
    typed = _typed_cut(time, np.array([time / 2, time, time, time + gap]))
    assert time <= float(typed) < time + gap
    assert len(typed) <= 7 or gap < 1e-6 or time > 1e6
