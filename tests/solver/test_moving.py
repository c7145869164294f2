"""The batched refits of a moving matrix, and of the integrated likelihood, against one refit at a time."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import surveyrc as rc
from surveyrc.estimation.likelihood_correction import IntegratedSolution
from surveyrc.estimation.stage import Stage
from surveyrc.solver.frames import Framing
from surveyrc.solver.moving import MovingBatch

SIZE, REPLICATES = 1500, 24
COX = "Surv(entry, time, died)"


@cache
def cohort():
    random, rows = np.random.default_rng(3), np.arange(SIZE)
    z, other = random.normal(size=(2, SIZE))
    x = 0.3 * z + random.normal(size=SIZE)
    eta = 0.8 * x - 0.4 * z
    time, psu = np.ceil(random.exponential(60 / np.exp(eta))), random.integers(40, size=SIZE)
    markers = np.where(rows < 500, x + random.normal(0, 0.6, (2, SIZE)), np.nan)
    case = (random.logistic(size=SIZE) < eta - 0.7) * 1
    return pd.DataFrame(
        {
            "z": z,
            "year": 2000 + 3 * other,
            "report": x + 0.3 * other + random.normal(size=SIZE),
            "marker": markers[0],
            "marker2": np.where(rows % 2, markers[1], np.nan),
            "second": np.where(rows < 700, other + z + random.normal(size=SIZE), np.nan),
            "day1": np.exp(0.3 * x + random.normal(0, 0.3, SIZE)),
            "day2": np.exp(0.3 * x + random.normal(0, 0.3, SIZE)),
            "case": case,
            "count": random.poisson(np.exp(eta / 2)),
            "entry": np.floor(np.minimum(time, 40) * random.uniform(0, 0.5, SIZE)),
            "time": np.minimum(time, 40),
            "died": (time < 40) * 1,
            "group": random.integers(2, size=SIZE),
            # Some replicates lose this level, and some keep only its cases.
            "rare": (psu == 0) | ((psu == 1) & (case == 1)) | ((psu == 2) & (case == 1)),
            "psu": psu,
            "w": random.uniform(1, 3, SIZE),
        }
    ).sort_values("case")


def exposure(formula="marker ~ report + z + group", **options):
    return rc.Calibration("x", formula, **{"repeat": "marker2"} | options)


LIKELIHOOD = {"correction": "likelihood"}
RECALLED = rc.Calibration("x", "day1 ~ z", method="nci", repeat="day2")
CASES = {
    "spline": ("case ~ x + z + group", exposure(spline=3), "logistic", {}),
    "efficient": ("case ~ x * group + z + offset(z / 5)", exposure(efficient=True), "logistic", {}),
    "poisson": ("count ~ x + z + year + I(year ** 2)", exposure(efficient=True), "poisson", {}),
    "cox": (f"{COX} ~ x + z + strata(group)", exposure(efficient=True), "cox", {}),
    "cox alone": (f"{COX} ~ x", RECALLED, "cox", {}),
    "two exposures": (
        "case ~ u + z + x + group",
        [exposure(spline=3), rc.Calibration("u", "second ~ year + z + group")],
        "logistic",
        {},
    ),
    "likelihood": ("case ~ x + z + group", exposure(), "logistic", LIKELIHOOD),
    "likelihood, not aligned": ("case ~ x * z + offset(z / 5)", exposure(), "logistic", LIKELIHOOD),
    "likelihood of a spline": ("case ~ x + z", exposure(spline=3), "logistic", LIKELIHOOD),
    "likelihood of recalls": ("case ~ x + z", RECALLED, "logistic", LIKELIHOOD),
    "likelihood, at times with no spread": (
        "case ~ x + z + group",
        exposure(repeat=None, error_variance=0.85),
        "logistic",
        LIKELIHOOD,
    ),
    "cox likelihood": (f"{COX} ~ x + z + strata(group) + offset(z / 5)", exposure(), "cox", LIKELIHOOD),
    "cox likelihood alone": (f"{COX} ~ x", exposure(efficient=True), "cox", LIKELIHOOD),
}


def replicated(formula, calibration, family, options, **more):
    design = rc.Design(cohort(), psu="psu", weight="w").bootstrap(REPLICATES, seed=1)
    with warnings.catch_warnings(action="ignore", category=rc.SurveyRCWarning):
        return rc.fit(formula, design, calibration, family=family, variance="replicate", **options, **more)


def one_at_a_time(monkeypatch, *case):
    with monkeypatch.context() as patched:
        patched.setattr(Stage, "_moving", lambda *_: None)
        patched.setattr(IntegratedSolution, "batch", lambda *_: None)
        return replicated(*case)


@pytest.fixture
def seen(monkeypatch):
    """Which replicates the batch settled, and in what precisions."""
    found, solve, predictors = {"settled": [], "precisions": set()}, MovingBatch.solve, Framing.predictors

    def solving(*arguments):
        coefficients = solve(*arguments)
        found["settled"] += np.isfinite(coefficients).all(axis=1).tolist()
        return coefficients

    def predicting(framing, frames, points):
        found["precisions"].add(frames.own.dtype.name)
        return predictors(framing, frames, points)

    monkeypatch.setattr(MovingBatch, "solve", solving)
    monkeypatch.setattr(Framing, "predictors", predicting)
    return found


def assert_close(ours, plain, tolerance):
    errors, width = plain.bse.to_numpy(), len(plain.bse)
    gaps = [fit.uncertainty.draws[:, :width] / errors for fit in (ours, plain)]
    np.testing.assert_allclose(*gaps, rtol=0, atol=tolerance)
    fixed = [fit.uncertainty.outcome_variances[:width] for fit in (ours, plain)]
    np.testing.assert_allclose(*fixed, rtol=tolerance)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_replicate_is_within_the_tolerance_of_its_plain_refit(monkeypatch, seen, case):
    monkeypatch.setattr("surveyrc.estimation.likelihood_correction._REFIT_TOLERANCE", 1e-8)
    plain = one_at_a_time(monkeypatch, *case)
    assert not seen["settled"]
    assert_close(replicated(*case), plain, 1e-6)
    assert seen["precisions"] == {"float64"}
    seen["settled"].clear()
    assert_close(replicated(*case, tolerance=1e-4), plain, 1e-4)
    assert np.mean(seen["settled"]) > 0.8
    assert ("float32" in seen["precisions"]) == ("correction" in case[3])


@pytest.mark.parametrize("options", [{}, LIKELIHOOD])
def test_a_level_that_vanishes_or_separates_is_left_to_the_plain_solver(monkeypatch, seen, options):
    case = "case ~ x + z + rare", exposure(efficient=True), "logistic", options
    plain, ours = one_at_a_time(monkeypatch, *case), replicated(*case, tolerance=1e-4)
    lost = (
        rc.Design(cohort(), psu="psu", weight="w").bootstrap(REPLICATES, seed=1).replicates.factors[:][:, 0]
        == 0
    )
    assert np.isnan(plain.uncertainty.draws[:, 3]).tolist() == lost.tolist()
    assert 0 < np.mean(seen["settled"]) < 1
    assert_close(ours, plain, 1e-4)


def test_periods_take_each_rows_own_columns(monkeypatch, seen):
    case = f"{COX} ~ x + z", exposure(efficient=True), "cox", {"periods": [12]}
    plain, ours = one_at_a_time(monkeypatch, *case), replicated(*case)
    assert seen["settled"] == [True] * 2 * REPLICATES
    np.testing.assert_allclose(ours.periods()["upper"], plain.periods()["upper"], rtol=1e-7)


def test_the_threads_do_not_change_a_digit():
    one, three = (replicated(*CASES["cox likelihood"], tolerance=1e-4, threads=count) for count in (1, 3))
    np.testing.assert_array_equal(one.uncertainty.draws, three.uncertainty.draws)
