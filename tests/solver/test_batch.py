"""Each replicate's coefficients against a plain, fully converged fit, on data chosen to be hard."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from core_oracles import design_of, fit, replicate_weights
from plain_fits import Cox, glm

import surveyrc as rc
from surveyrc.estimation.stage import Stage
from surveyrc.families.glm import Poisson

TOLERANCE = 1e-4
REPLICATES = 24
CASES = {
    "ordinary": {},
    "two_psus_a_stratum": {"psus": 12, "strata": 6},
    "no_psus": {"psus": 600},
    "rare_outcome": {"level": -3.2},
    "rare_level": {},
    "heavy_weights": {"weight_spread": 1.8},
    "outlying_covariate": {},
    "forty_columns": {"width": 38, "size": 900},
    "supplied_columns": {},
    "nonresponse_cells": {},
    "jackknife": {"psus": 20},
    "fay": {"psus": 30, "strata": 15},
}
MODELS = {
    "linear": ("y ~", {}),
    "logistic": ("case ~", {"family": "logistic"}),
    "poisson": ("count ~", {"family": "poisson"}),
    "probit": ("case ~", {"family": "binomial", "link": "probit"}),
    "gamma": ("cost ~", {"family": "gamma", "link": "log"}),
    "efron": ("Surv(time, died) ~", {"family": "cox"}),
    "breslow": ("Surv(time, died) ~", {"family": "cox", "ties": "breslow"}),
    "strata_start_stop": ("Surv(start, stop, died) ~ strata(site) +", {"family": "cox"}),
}


def simulated(psus=30, strata=3, size=600, width=3, level=-0.8, weight_spread=0.5):
    random = np.random.default_rng(5)
    cluster = np.arange(size) % psus
    x = random.normal(size=(size, width)) + random.normal(0, 0.5, (psus, width))[cluster]
    eta = level + x[:, :3] @ [0.6, -0.4, 0.2] + random.normal(0, 0.3, psus)[cluster]
    wait, start = random.exponential(np.exp(-eta)), random.integers(0, 6, size)
    time = np.ceil(20 * np.minimum(wait, random.uniform(0.3, 1, size)))
    return pd.DataFrame(x).add_prefix("x").assign(
        cluster=cluster,
        stratum=cluster % strata,
        w=random.lognormal(3, weight_spread, size),
        site=random.integers(0, 3, size),
        y=eta + random.normal(size=size),
        case=random.binomial(1, 1 / (1 + np.exp(-eta))),
        count=random.poisson(np.exp(eta)),
        cost=random.gamma(2, np.exp(eta)),
        died=(20 * wait <= time).astype(int),
        time=time,
        start=start,
        stop=start + time,
    )  # fmt: skip


@cache
def hard_case(name):
    data, random = simulated(**CASES[name]), np.random.default_rng(6)
    if name == "rare_level":
        rows = [4, 9, 34, 17, 22]  # in four PSUs
        data["x3"] = data.index.isin(rows).astype(float)
        data.loc[rows, ["case", "count", "died"]] = np.tile([[1], [0], [0], [1], [0]], 3)
    if name == "outlying_covariate":
        data["x2"] = np.exp(1.2 * data["x2"])
        data.loc[:2, "x0"] = [9.0, -12.0, 15.0]
    if name == "supplied_columns":
        columns = {f"rep{r}": data["w"] * random.gamma(1, 1, len(data)) for r in range(1, REPLICATES + 1)}
        design = design_of(data.assign(**columns), strata=None, psu=None)
        return data, design.supplied(prefix="rep", scale=1 / REPLICATES)
    if name == "nonresponse_cells":
        answered = random.random(len(data)) < 0.6 + 0.1 * data["site"].to_numpy()
        return data, design_of(data).nonresponse(answered, "site").bootstrap(REPLICATES, seed=1)
    if name in ("jackknife", "fay"):
        return data, design_of(data).jackknife() if name == "jackknife" else design_of(data).brr(fay=0.5)
    return data, design_of(data).bootstrap(REPLICATES, seed=1)


def plain_fitter(model, data):
    """A function of the covariates, the weights and a start; and the rows that count as events."""
    if MODELS[model][1].get("family") != "cox":
        y = data[MODELS[model][0].split()[0]].to_numpy(float)
        return lambda x, w, start: glm(model, np.column_stack([np.ones(len(x)), x]), y, w, start), y
    died, late = data["died"].to_numpy(), model == "strata_start_stop"
    more = {"entry": data["start"].to_numpy(), "strata": data["site"].to_numpy()} if late else {}
    return Cox(data["stop" if late else "time"].to_numpy(), died, efron=model != "breslow", **more).fit, died


def has_no_estimate(model, outcomes):
    """Whether a level with these outcomes has vanished, or separates."""
    if model in ("logistic", "probit"):
        return len(set(outcomes)) < 2
    return not outcomes.any()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("model", MODELS)
def test_each_replicate_is_within_the_tolerance_of_its_limit(model, case):
    data, design = hard_case(case)
    terms, (left, options) = list(data.filter(regex=r"^x\d")), MODELS[model]
    found = fit(f"{left} {' + '.join(terms)}", design, tolerance=TOLERANCE, **options)

    rows = design.weights > 0
    x, (solve, outcome) = data.loc[rows, terms].to_numpy(), plain_fitter(model, data[rows])
    full, expected = solve(x, design.weights[rows], None), []
    for w in replicate_weights(design)[:, rows]:
        if case == "rare_level" and has_no_estimate(model, outcome[(x[:, -1] == 1) & (w > 0)]):
            expected.append([*solve(x[:, :-1], w * (x[:, -1] == 0), full[:-1]), np.nan])
        else:
            expected.append(solve(x, w, full))

    se = found.bse.to_numpy()
    np.testing.assert_allclose(found.params / se, full / se, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.draws["estimate"] / se, expected / se, rtol=0, atol=TOLERANCE)
    if case == "rare_level" and model not in ("linear", "gamma"):
        assert np.isnan(expected).any()


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("size", [500, 40])
def test_a_level_that_separates_is_seen_behind_rows_of_higher_leverage(family, size):
    """Level b's rows have the highest leverage, and c has its events in two PSUs."""
    level = np.repeat(["a", "b", "c", "d"], [1000, 4000, size, 1000])
    data = simulated(psus=60, strata=1, size=len(level)).assign(g=level, w=np.where(level == "b", 1e-4, 1))
    events = np.flatnonzero(level == "c")[:2]
    data.loc[level == "c", "case"] = data.index[level == "c"].isin(events).astype(int)
    design = design_of(data).bootstrap(60, seed=1)

    found = fit("case ~ g + x0", design, family=family, tolerance=TOLERANCE).draws["estimate"]["g[T.c]"]

    separated = ~replicate_weights(design)[:, events].any(axis=1)
    assert separated.any()
    np.testing.assert_array_equal(found.isna(), separated)


def test_the_tolerance_is_in_standard_errors_when_an_fpc_shrinks_them():
    data = simulated(psus=12, weight_spread=1.0).assign(fraction=0.999999)
    design = design_of(data, fpc="fraction").jackknife()
    found = fit("case ~ x0 + x1 + x2", design, family="logistic", tolerance=TOLERANCE)
    x, solve, se = (
        data[["x0", "x1", "x2"]].to_numpy(),
        plain_fitter("logistic", data)[0],
        found.bse.to_numpy(),
    )
    expected = np.array([solve(x, w, None) for w in replicate_weights(design)])
    np.testing.assert_allclose(found.draws["estimate"] / se, expected / se, rtol=0, atol=TOLERANCE)


@pytest.mark.parametrize("apart_by", ["strata", "time"])
def test_a_cox_term_is_open_once_its_remaining_rows_meet_no_others(apart_by):
    """Site 0 holds only rows with u = 1. Elsewhere there are two, which share a PSU."""
    data = simulated(psus=10, strata=1)
    informative = data.index[(data["site"] == 1) & (data["cluster"] == 3)][:2]
    data["u"] = ((data["site"] == 0) | data.index.isin(informative)).astype(float)
    data.loc[informative, ["died", "start", "stop"]] = [[1, 0, 4], [0, 0, 15]]
    data.loc[data["site"] == 0, ["start", "stop"]] += 100
    left = "Surv(stop, died) ~ strata(site) +" if apart_by == "strata" else "Surv(start, stop, died) ~"
    design = design_of(data).jackknife()

    found = fit(f"{left} x0 + u", design, family="cox", tolerance=TOLERANCE)

    lost = replicate_weights(design)[:, informative[0]] == 0
    np.testing.assert_array_equal(found.draws["estimate"]["u"].isna(), lost)
    assert "'u in 1'" in " ".join(found.warnings)


def test_cox_comparisons_that_a_separated_term_settles_inform_no_other():
    """u varies among the rows of one PSU, and among those that v marks as never having the event."""
    data = simulated(psus=10, strata=1).assign(v=lambda rows: (rows.index % 7 == 0).astype(float))
    data.loc[data["v"] == 1, "died"] = 0
    data["u"] = np.where((data["v"] == 1) | (data["cluster"] == 3), data["x1"], 0)
    design = design_of(data).jackknife()
    found = fit("Surv(time, died) ~ x0 + u + v", design, family="cox", tolerance=TOLERANCE)
    np.testing.assert_array_equal(found.draws["estimate"]["u"].isna(), replicate_weights(design)[:, 3] == 0)


@pytest.mark.parametrize(("size", "expected"), [(1.0, "float32"), (1e9, "float64")])
def test_single_precision_serves_only_where_its_rounding_is_within_the_tolerance(monkeypatch, size, expected):
    """Large counts that the model fits closely leave residuals that are tiny beside their means."""
    data, used, times_curve = simulated(), set(), Poisson.times_curve
    data["count"] = np.random.default_rng(1).poisson(size * np.exp(0.3 * data["x0"]))
    monkeypatch.setattr(
        Poisson, "times_curve", staticmethod(lambda *both: used.add(both[0].dtype.name) or times_curve(*both))
    )
    design = design_of(data).bootstrap(REPLICATES, seed=1)
    found = fit("count ~ x0", design, family="poisson", tolerance=TOLERANCE)
    assert min(used) == expected
    x, full = np.column_stack([np.ones(len(data)), data["x0"]]), found.params.to_numpy()
    plain = [glm("poisson", x, data["count"].to_numpy(float), w, full) for w in replicate_weights(design)]
    se = found.bse.to_numpy()
    np.testing.assert_allclose(found.draws["estimate"] / se, plain / se, rtol=0, atol=TOLERANCE)


def test_the_batch_settles_the_imputations_of_a_model_that_lacks_a_strong_term(monkeypatch):
    """The wider model's score is then large, but must not be taken for room to use single precision."""
    data, refits = simulated(size=3000), []
    data["marker"] = (data["x0"] + data["x1"] + np.random.default_rng(2).normal(size=3000)).where(
        data.index < 1000
    )
    monkeypatch.setattr(Stage, "refit", lambda *given: refits.append(given))
    own = rc.Calibration("u", "marker ~ x0 + x1")
    fit("case ~ u", design_of(data), own, family="logistic", variance=rc.MultipleImputation(64), seed=1)
    assert not refits
