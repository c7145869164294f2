"""Rows that are left out for a missing value, and differ from those that are kept."""

import numpy as np
import pandas as pd
import pytest
from faulty_cohorts import (
    OUTCOMES,
    Draws,
    assert_biased,
    assert_mended,
    design_of,
    fitted,
    flag,
    flags,
    regression,
    repeats,
)
from scipy.special import expit

import surveyrc as rc

COHORT = Draws().cohort()
UNIFORM = np.random.default_rng(5).random(len(COHORT))
DRIVERS = {"linear": "y", "logistic": "case", "poisson": "count", "cox": "event"}


def losing(column, log_odds):
    return COHORT.assign(**{column: COHORT[column].mask(expit(log_odds) > UNIFORM)})


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("column", ["z", "w"])
def test_rows_lost_by_outcome(family, column):
    data = losing(column, 1.5 * COHORT[DRIVERS[family]] - 1)
    assert flag(fitted("x + z", data, regression("r ~ w + z"), family), "p[dropped]").terms == (column,)


@pytest.mark.parametrize(
    "make", [lambda **o: regression("r ~ w + z", **o), lambda **o: repeats("w ~ z", **o)]
)
def test_a_nonresponse_adjustment_by_outcome_mends_it(make):
    data = losing("z", 1.5 * COHORT["y"] - 1).assign(band=pd.qcut(COHORT["y"], 25, labels=False))
    wrong = fitted("x + z", data, make())
    assert_biased(wrong)
    assert flag(wrong, "p[dropped]").statistics["mended[x]"] == pytest.approx(0.5, abs=0.05)
    assert_mended(fitted("x + z", design_of(data).nonresponse("z IS NOT NULL", "band"), make(weighted=True)))


def test_a_model_without_calibration_warns():
    result = fitted("x_true + z", losing("z", 1.5 * COHORT["y"] - 1))
    assert result.checklist == ()
    assert "left out for lack of z" in " ".join(result.warnings)
    assert fitted("x_true + z", losing("z", -1)).warnings == ()


@pytest.mark.parametrize("family", OUTCOMES)
def test_loss_that_the_predictors_explain_is_an_assumption(family):
    result = fitted("x + z", losing("z", COHORT["w"] - 1), regression("r ~ w + z"), family)
    assert flags(result) == []
    assert [one.status for one in result.checklist if "dropped[w]" in one.statistics] == ["assumption"]


def test_lost_outcomes_show_only_in_the_predictors():
    data = losing("y", 2 * COHORT["y"])
    lost, w = data["y"].isna(), data["w"]
    found = flag(fitted("x", data, regression()), "dropped[w]")
    assert found.statistics["dropped[w]"] == pytest.approx((w[lost].mean() - w[~lost].mean()) / w.std(ddof=0))
    assert flags(fitted("x", losing("y", 0), regression())) == []


def test_values_that_no_model_could_take_may_lie_in_the_dropped_rows():
    data = losing("z", 1.5 * COHORT["y"] - 1)
    odd = data["z"].isna() & (data.index % 50 == 0)
    data = data.assign(
        dose=np.where(odd, 0, UNIFORM + 1), site=np.where(odd, "c", np.where(data.index % 2, "a", "b"))
    )
    data["y"] = data["y"].mask(odd & (data.index % 100 == 0), np.nan)
    assert "left out for lack of z" in " ".join(fitted("x_true + z + log(dose) + site", data).warnings)


@pytest.mark.parametrize(("first", "method"), [(0.0, "nci"), (np.nan, "nci"), (np.nan, "blp")])
def test_analysed_people_may_have_a_first_reading_that_is_zero_or_missing(first, method):
    data = losing("z", 1.5 * COHORT["y"] - 1).assign(
        day1=np.exp(COHORT["w"] / 3), day2=np.exp(COHORT["w2"] / 3)
    )
    data.loc[data.dropna(subset=["z", "day2"]).index[:5], "day1"] = first
    own = rc.Calibration("x", "log(day1) ~ z", method=method, repeat="day2")
    assert flag(fitted("x + z", data, own), "p[dropped]").terms == ("z",)
