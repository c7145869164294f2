"""Adjustments on cells, against a plain redo on rows and against numerical derivatives."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from design_oracles import (
    AGE,
    SAMPLE,
    SEX,
    assert_same_covariance,
    design_of,
    linearised,
    replicate_weights,
    statistics,
)

from surveyrc.design.adjustments import Trimming
from surveyrc.design.design import Design, plain_design
from surveyrc.errors import DesignError, SpecificationError

BASE, RESPONDED, INSIDE = (SAMPLE[name].to_numpy() for name in ("w", "responded", "inside"))
CAP = 75.0


def rows_at(column, level):
    return (SAMPLE[column] == level).to_numpy()


def plain_nonresponse(weights, factors):
    adjusted = weights * RESPONDED
    for rows in (rows_at("age", level) for level in AGE):
        adjusted[rows] /= np.average(RESPONDED[rows], weights=weights[rows])
    return adjusted


def plain_response_model(weights, factors):
    x, kept = np.column_stack([np.ones(len(BASE)), SAMPLE["x"], rows_at("sex", "m")]), weights > 0
    model = sm.GLM(RESPONDED[kept], x[kept], sm.families.Binomial(), var_weights=weights[kept])
    return weights * RESPONDED / model.fit(tol=1e-13).predict(x)


def plain_raking(weights, factors, margins=(("sex", SEX), ("age", AGE))):
    weights = weights.copy()
    targets = [(rows_at(column, level), n) for column, totals in margins for level, n in totals.items()]
    for rows, total in targets * 40:
        weights[rows] *= total / weights[rows].sum()
    return weights


def plain_trimming(weights, factors):
    weights, cap = weights.copy(), CAP * factors
    while (weights > cap).any():
        excess = np.maximum(weights - cap, 0).sum()
        weights = np.minimum(weights, cap)
        weights[weights < cap] *= 1 + excess / weights[weights < cap].sum()
    return weights


STEPS = {
    "nonresponse": (lambda d: d.nonresponse("responded", "age"), plain_nonresponse),
    "model": (lambda d: d.nonresponse("responded", formula="x + sex"), plain_response_model),
    "poststratify": (lambda d: d.poststratify("sex", SEX), lambda w, f: plain_raking(w, f, [("sex", SEX)])),
    "rake": (lambda d: d.rake({"sex": SEX, "age": AGE}), plain_raking),
    "trim": (lambda d: d.trim(CAP), plain_trimming),
}
CHAINS = [*STEPS, "nonresponse trim rake", "nonresponse poststratify trim", "trim nonresponse", "rake trim"]
CHAINS += ["model trim rake", "rake model"]


def adjusted(design, chain):
    for step in chain.split():
        design = STEPS[step][0](design)
    return design


def plain(factors, chain):
    weights = BASE * factors
    for step in chain.split():
        weights = STEPS[step][1](weights, factors)
    return weights


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize(
    "scheme",
    [
        lambda d: d.jackknife(),
        lambda d: d.bootstrap(20, seed=2),
        lambda d: d.supplied(prefix="rep", scale=0.05),
    ],
)
def test_each_replicate_is_adjusted_as_the_full_sample_is(chain, scheme):
    expected = [plain(weights / BASE, chain) for weights in replicate_weights(scheme(design_of()))]
    for design in (adjusted(scheme(design_of()), chain), scheme(adjusted(design_of(), chain))):
        assert np.abs(design.weights - BASE).max() > 0.1
        np.testing.assert_allclose(design.weights, plain(np.ones(len(BASE)), chain), rtol=1e-9)
        np.testing.assert_allclose(replicate_weights(design), expected, rtol=1e-9)


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("domain", [False, True])
def test_linearisation_is_the_derivative_in_each_psus_weight(chain, domain):
    design = adjusted(design_of(fpc="fraction"), chain)
    design, step, clusters = (
        design.subset("inside = 1") if domain else design,
        1e-5,
        plain_design(design).clusters,
    )

    def moved(psu, change):
        return statistics(plain(1 + change * (clusters.psu == psu), chain) * (INSIDE if domain else 1))

    slopes = np.array([(moved(psu, step) - moved(psu, -step)) / (2 * step) for psu in range(17)])
    assert_same_covariance(linearised(design), clusters.covariance(slopes), 1e-7)


def test_factors_made_on_demand_equal_the_kept_ones(monkeypatch):
    expected = replicate_weights(adjusted(design_of().bootstrap(21, seed=1), "nonresponse trim rake"))
    monkeypatch.setattr("surveyrc.design.replicates._MOST_FACTORS_KEPT", 0)
    monkeypatch.setattr("surveyrc.design.replicates._MOST_FACTORS_IN_A_BLOCK", 0)
    design = adjusted(design_of().bootstrap(21, seed=1), "nonresponse trim rake")
    assert not isinstance(design.replicates.factors, np.ndarray)
    np.testing.assert_allclose(replicate_weights(design), expected, rtol=1e-13)


def test_adjustments_use_the_whole_sample_whatever_the_domain():
    first = design_of().subset("inside = 1").poststratify("sex", SEX)
    np.testing.assert_array_equal(first.weights, design_of().poststratify("sex", SEX).weights)


def test_a_class_that_a_replicate_empties_is_reported():
    data = SAMPLE.with_columns(rare=pl.col("cluster") == 3)
    replicates = design_of(data).poststratify("rare", {True: 100, False: 5000}).jackknife().replicates
    assert "In 1 of 17 replicates" in replicates.warnings[0]
    assert np.isfinite(replicates.factors[:]).all()
    assert design_of().poststratify("sex", SEX).jackknife().replicates.warnings == ()


def test_a_cap_too_low_for_a_replicate_is_reported():
    data = pl.DataFrame({"w": [1.0, 1.0, 9.0, 9.1]})
    design = design_of(data, strata=None, psu=None).trim(6).jackknife()
    assert "In 2 of 4 replicates" in design.replicates.warnings[0]
    np.testing.assert_allclose(replicate_weights(design)[0], [0, 8, 8, 8])


def test_rows_without_weight_need_no_class_and_no_response():
    outside = pl.col("x") > 2.8
    data = SAMPLE.with_columns(pl.when(~outside).then(pl.col(name)) for name in ("w", "responded", "age"))
    data = data.with_columns(sex=pl.when(pl.col("responded") == 1).then("sex"))
    chain = "nonresponse poststratify"
    found = adjusted(design_of(data, missing_weights="zero"), chain).weights
    np.testing.assert_allclose(found, plain(SAMPLE["x"].to_numpy() <= 2.8, chain))


def test_levels_may_be_written_as_text():
    as_text = design_of().poststratify("age", {str(level): total for level, total in AGE.items()})
    np.testing.assert_array_equal(as_text.weights, design_of().poststratify("age", AGE).weights)


@pytest.mark.parametrize(
    ("adjust", "error", "message"),
    [
        (lambda d: d.nonresponse("age"), DesignError, "holds 1, 2, 3, not just 0 and 1"),
        (lambda d: d.nonresponse("age < 3", "age"), DesignError, "class '3' of 'age' has no respondent"),
        (lambda d: d.nonresponse("age < 9"), DesignError, "nothing to adjust"),
        (lambda d: d.nonresponse("age > 9"), DesignError, "No row with a positive weight is a respondent"),
        (lambda d: d.nonresponse("responded", "gappy"), DesignError, "'gappy' .* is missing"),
        (lambda d: d.poststratify("sex", {"f": 1, "M": 2}), DesignError, "level 'm' .* given for 'M'"),
        (lambda d: d.poststratify("sex", {**SEX, "x": 2}), DesignError, "No row with a weight has level 'x'"),
        (lambda d: d.poststratify("age", {**AGE, "1": 2}), DesignError, "read alike"),
        (lambda d: d.poststratify("sex", {"f": 1, "m": 0}), SpecificationError, "total for 'm'"),
        (lambda d: d.poststratify("sex", [1, 2]), SpecificationError, "must map"),
        (lambda d: d.poststratify([], {}), SpecificationError, "at least one column"),
        (lambda d: d.rake({}), SpecificationError, "margins"),
        (lambda d: d.rake({"sex": {"f": 1, "m": 2}, "age": AGE}), DesignError, "add up to 3, 6000"),
        (lambda d: d.rake({"sex": SEX, "twin": {"f": 1000, "m": 5000}}), DesignError, "No weights meet"),
        (lambda d: d.trim(5), DesignError, "must exceed their mean"),
    ],
)
def test_impossible_adjustments_are_refused(adjust, error, message):
    data = SAMPLE.with_columns(twin="sex", gappy=pl.when(pl.col("age") > 1).then("age"))
    with pytest.raises(error, match=message):
        adjust(design_of(data))


def test_totals_may_be_a_series():
    adjusted = Design(pl.DataFrame({"g": [1, 1, 2, 2]})).poststratify("g", pd.Series({1: 4, 2: 6}))
    assert adjusted.weights == pytest.approx([2, 2, 3, 3])


@pytest.mark.parametrize("cap", [1.6, 4.0, 12.0, 1e3])
@pytest.mark.parametrize("least", [0.0, -0.2])
def test_trimming_the_rows_near_their_cap_gives_what_trimming_all_would(monkeypatch, cap, least):
    random = np.random.default_rng(0)
    multiplicity = random.choice([least, 1.0, 2.0], (500, 6))
    weights, step = random.lognormal(0, 0.9, (500, 1)) * multiplicity, Trimming("", np.full(500, cap))
    quick = step.apply(weights, np.arange(500), multiplicity)
    monkeypatch.setattr("surveyrc.design.adjustments._USUAL_GROWTH", 1.0)
    for ours, plain in zip(quick, step.apply(weights, np.arange(500), multiplicity), strict=True):
        np.testing.assert_array_equal(ours, plain)
