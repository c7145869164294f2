"""Interpolated replicates against each imputation's own, solved in full."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from analysis_files import quietly

import surveyrc as rc
from surveyrc.estimation.replication import Replication
from surveyrc.estimation.turning import Turning

SIZE, IMPUTATIONS = 1200, 54


@cache
def cohort(validated=400):
    random, rows = np.random.default_rng(4), np.arange(SIZE)
    x, z, other = random.normal(size=(3, SIZE))
    eta, psu = 0.7 * x - 0.4 * z, random.integers(30, size=SIZE)
    time = np.ceil(random.exponential(60 / np.exp(eta)))
    return pd.DataFrame(
        {
            "z": z,
            "year": 2000 + 3 * other,
            "report": x + random.normal(0, 1.5, SIZE),
            "diary": x + random.normal(0, 1.5, SIZE),
            "marker": np.where(rows < validated, x + random.normal(size=SIZE), np.nan),
            "y": eta + random.normal(size=SIZE),
            "case": (random.logistic(size=SIZE) < eta - 0.7) * 1,
            "time": np.minimum(time, 40),
            "died": (time < 40) * 1,
            "group": random.integers(2, size=SIZE),
            "rare": psu < 2,
            "psu": psu,
            "w": random.uniform(1, 3, SIZE),
        }
    )


@pytest.fixture
def built(monkeypatch):
    """What each call of `Turning.of` was given, and what it gave."""
    calls, of = [], Turning.of

    def recording(stage, replication, draws, workers):
        calls.append((stage, replication, draws, of(stage, replication, draws, workers)))
        return calls[-1][-1]

    monkeypatch.setattr(Turning, "of", recording)
    return calls


def fitted(formula, family, calibration="report + diary + z", validated=400, imputations=IMPUTATIONS, **more):
    design = rc.Design(cohort(validated), psu="psu", weight="w").bootstrap(24, seed=1)
    own = rc.Calibration("x", f"marker ~ {calibration}", self_report="report")
    method = rc.MultipleImputation(imputations)
    return quietly(rc.fit, formula, design, own, family=family, variance=method, seed=1, **more)


CASES = {
    "linear": ("y ~ x + z", "linear"),
    "logistic": ("case ~ z + x + year + I(year ** 2) + offset(z / 5)", "logistic"),
    "poisson": ("case ~ x + z", "poisson"),
    "cox": ("Surv(time, died) ~ x + z + strata(group)", "cox"),
    "cox with no other term": ("Surv(time, died) ~ x", "cox", "report + diary"),
    "a level that vanishes": ("case ~ x + z + rare", "logistic"),
    "few validation rows": ("case ~ x + z", "logistic", "report + diary + z", 70),
}


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
@pytest.mark.parametrize("case", CASES)
def test_every_replicate_of_every_imputation_is_within_the_tolerance(built, case, tolerance):
    fitted(*CASES[case], tolerance=tolerance)
    ((stage, replication, draws, turning),) = built
    exact = Replication(replication.replicates, replication.rows, 1e-10)
    for params in draws:
        solution = stage.refit(params)
        plain = exact.in_one_task(solution) - solution.params
        errors = np.sqrt(np.nanmean(plain**2, axis=0))
        np.testing.assert_allclose(
            turning.deviations(params) / errors, plain / errors, rtol=0, atol=tolerance
        )
    assert np.isnan(plain).any() == (case == "a level that vanishes")


def test_the_result_is_that_of_solving_each_imputation(monkeypatch, built):
    quick = fitted(*CASES["logistic"])
    assert built[0][-1] is not None
    monkeypatch.setattr(Turning, "of", lambda *_: None)
    plain = fitted(*CASES["logistic"])
    np.testing.assert_allclose(quick.bse, plain.bse, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("case ~ x", {}),  # two terms are lacking
        ("case ~ x * group + z", {}),
        ("case ~ x + z", {"imputations": 10}),
        ("case ~ x + z", {"imputations": 16, "validated": 20}),  # eight angles are too few
    ],
)
def test_other_models_are_solved_in_every_imputation(built, formula, options):
    assert np.isfinite(fitted(formula, "logistic", **options).bse).all()
    assert built[0][-1] is None
