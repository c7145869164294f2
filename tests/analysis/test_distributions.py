import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from analysis_files import DESIGN, quietly, surveyrc
from scipy import optimize, stats
from true_intakes import BLP, EQUATION, FIBRE, FISH, RATIO, URINE, design, percentiles, survey

import surveyrc as rc
from surveyrc.analysis import distributions
from surveyrc.estimation import mixture

ASKED = {"percentiles": [5, 50, 95], "above": 2300}


def numbers(calibration, given=None, column="estimate", **options):
    return quietly(rc.distribution, given or design(), calibration, **ASKED | options)[column].to_numpy()


def said(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always", category=rc.SurveyRCWarning) as caught:
        rc.distribution(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


def by_hand(data, factors=1.0):
    """The biomarker study's lognormal mixture, from least squares and scipy alone."""
    factors = np.ones(len(data)) * factors
    x = np.column_stack([np.ones(len(data)), np.log(data["report"]), data["years"], data["sex"] == "man"])
    first, second = np.log(data[["urine1", "urine2"]].to_numpy().T)

    def least_squares(x, y):
        known = np.isfinite(y)
        x, y, own = x[known], y[known], factors[known]
        slopes = np.linalg.solve((x.T * own) @ x, (x.T * own) @ y)
        return slopes, np.average((y - x @ slopes) ** 2, weights=own) * len(y) / (len(y) - x.shape[1])

    slopes, residual = least_squares(x, first)
    error = least_squares(x[:, :1], (first - second) / np.sqrt(2))[1]
    law, weights = (
        stats.lognorm(np.sqrt(residual - error), scale=np.exp(x @ slopes)),
        data["weight"] * factors,
    )

    def under(value, less=0.0):
        return np.average(law.cdf(value), weights=weights) - less

    roots = [optimize.brentq(under, 1, 1e5, (share,)) for share in (0.05, 0.5, 0.95)]
    return np.array([np.average(law.mean(), weights=weights), *roots, 1 - under(2300)])


def test_a_biomarker_study_and_its_jackknife_match_a_computation_by_hand():
    data, whole = survey(), by_hand(survey())
    dropped = [np.where(data["stratum"] == psu // 2, 2.0 * (data["psu"] != psu), 1) for psu in range(24)]
    replicates = np.array([by_hand(data, factors) for factors in dropped])
    found = rc.distribution(design().jackknife(), URINE, **ASKED)
    assert list(found["statistic"]) == ["mean", "p5", "p50", "p95", "above 2300"]
    assert list(found.columns) == list(rc.describe(design(), "y").columns)
    np.testing.assert_allclose(found["estimate"], whole, rtol=1e-7)
    np.testing.assert_allclose(found["se"], np.sqrt(12 * replicates.var(axis=0)), rtol=2e-3)


@pytest.mark.parametrize(
    ("calibration", "cut_off", "truth"),
    [
        (FIBRE, 20, "true_fibre"),
        (RATIO, 25, "100 * true_fibre / true_fat"),
        (FISH, 30, "true_fish"),
        (BLP, 2300, "sodium"),
        (URINE, 2300, "sodium"),
    ],
    ids=["nutrient", "ratio", "episodic", "blp", "biomarker"],
)
def test_each_source_finds_the_true_intakes_and_its_sandwich_is_its_jackknife(calibration, cut_off, truth):
    values, weights = survey().eval(truth), survey()["weight"]
    expected = [np.average(values, weights=weights), *percentiles(values, weights, [5, 50, 95])]
    found = quietly(rc.distribution, design(), calibration, **ASKED | {"above": cut_off})
    gaps = found["estimate"] - [*expected, np.average(values > cut_off, weights=weights)]
    assert (gaps.abs() < 3 * found["se"]).all()
    assert found["se"][0] < 0.08 * found["estimate"][0]
    jackknife = numbers(calibration, design().jackknife(), "se", above=cut_off)
    np.testing.assert_allclose(found["se"], jackknife, rtol=0.05)


@pytest.mark.parametrize("calibration", [FIBRE, FISH, BLP], ids=["nutrient", "episodic", "blp"])
def test_cells_and_secants_give_what_each_row_and_a_bracketed_search_give(calibration, monkeypatch):
    given = design(survey()[:600], limit=lambda data: 20 + (data.index % 3) * 1200.0).bootstrap(2, seed=1)
    options = {"column": ["estimate", "se"], "below": "limit", "above": None, "by": "sex"}
    fast = numbers(calibration, given, **options)
    monkeypatch.setattr(mixture, "_cells", lambda columns: (np.arange(len(columns[0])),) * 2)
    monkeypatch.setattr(distributions, "_MOST_CELLS_SHARED", 0)
    monkeypatch.setattr(mixture, "_MOST_SECANTS", 0)
    np.testing.assert_allclose(fast, numbers(calibration, given, **options), rtol=2e-4)


def test_the_other_variance_methods_agree_on_independent_rows():
    plain = rc.Design(survey(), weight="weight")
    sandwich = numbers(URINE, plain, "se")
    for method in (rc.MultipleImputation(200, "rubin"), rc.Bootstrap(200)):
        np.testing.assert_allclose(numbers(URINE, plain, "se", variance=method, seed=1), sandwich, rtol=0.15)
    assert (numbers(URINE, plain, "se", variance="unadjusted") < sandwich).all()
    assert "too small" in said(plain, URINE, variance="unadjusted")


def test_imputation_says_when_it_misses_the_clustering():
    shift = np.exp(0.15 * np.random.default_rng(1).normal(size=24))[survey()["psu"]]
    given = design(day1=survey()["day1"] * shift, day2=survey()["day2"] * shift)
    assert "as if its rows were independent" in said(given, BLP, variance=rc.MultipleImputation(30), seed=1)


def test_an_external_study_adds_its_own_uncertainty():
    outside = replace(URINE, data=survey())
    np.testing.assert_allclose(numbers(outside), numbers(URINE))
    errors = numbers(outside, column="se")
    np.testing.assert_allclose(numbers(outside, design().jackknife(), "se"), errors, rtol=0.01)
    assert (errors > 1.3 * numbers(outside, column="se", variance="unadjusted")).all()


class Lognormal:
    """Least squares, with an error variance of 0.04. It would use a row's own reference."""

    name = "lognormal"

    def solve(self, data, weights):
        slopes = np.linalg.solve(
            (data.x.T * weights) @ data.x, (data.x.T * weights) @ data.measurements[:, 0]
        )
        return np.append(
            slopes, np.average((data.measurements[:, 0] - data.x @ slopes) ** 2, weights=weights)
        )

    def scores(self, data, weights, params):
        left = data.measurements[:, 0] - data.x @ params[:-1]
        return np.column_stack([data.x * left[:, None], left**2 - params[-1]]) * weights[:, None]

    def distribution(self, data, params):
        own = data.measurements[:, 0]
        return np.where(np.isnan(own), data.x @ params[:-1], own), np.full(len(own), params[-1] - 0.04)


class OnNodes(Lognormal):
    def distribution(self, data, params):
        means, variances = super().distribution(data, params)
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        return means[:, None] + np.sqrt(variances)[:, None] * nodes, 0.0, weights / weights.sum()


@pytest.mark.parametrize("options", [{"method": Lognormal()}, {"efficient": True}])
def test_a_rows_own_reference_is_never_used(options):
    known = rc.Calibration("x", EQUATION, error_variance=0.04)
    for column, tolerance in (("estimate", 0.005), ("se", 0.08)):
        found = numbers(replace(known, **options), column=column)
        np.testing.assert_allclose(found, numbers(known, column=column), rtol=tolerance)


def test_a_source_of_bare_nodes_comes_close_and_is_called_rough():
    known = rc.Calibration("x", EQUATION, error_variance=0.04)
    np.testing.assert_allclose(numbers(replace(known, method=OnNodes())), numbers(known), rtol=0.005)
    assert "rise in steps" in said(design(), replace(known, method=OnNodes()))


def test_values_are_in_the_measurements_units_whatever_the_left_side():
    other = replace(URINE, formula=EQUATION.replace("log(urine1)", "log10(urine1 / 23)"))
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(numbers(other, column=columns), numbers(URINE, column=columns), rtol=1e-5)


def test_groups_add_up_and_cut_offs_may_differ_by_person_or_be_missing():
    data = survey()
    limit = np.where(data["sex"] == "man", 25.0, 15.0)
    given = design(limit=limit, mens=np.where(data["sex"] == "man", 25.0, np.nan))
    with pytest.warns(rc.SurveyRCWarning, match="share past mens leaves out"):
        found = rc.distribution(given, FIBRE, below=[15, 25, "limit", "mens"], above=15, by="sex")
    table = found.pivot(index="statistic", columns="group", values="estimate")
    men, women = table.loc["below 25", "man"], table.loc["below 15", "woman"]
    share = np.average(data["sex"] == "man", weights=data["weight"])
    np.testing.assert_allclose(
        table.loc["below limit"], [share * men + (1 - share) * women, men, women], 1e-5
    )
    np.testing.assert_allclose(table.loc["below mens"], [men, men, np.nan], 1e-5)
    np.testing.assert_allclose(table.loc["below 15"] + table.loc["above 15"], 1)
    counts = found[found["statistic"] == "below mens"].iloc[0]
    assert (counts["n"], counts["missing"]) == ((data["sex"] == "man").sum(), (data["sex"] == "woman").sum())


def test_a_far_shares_interval_stays_in_range():
    found = rc.distribution(design(), URINE, percentiles=[], above=[-1, 0, 1000, 9000, 1e9])[1:]
    assert found[["lower", "estimate", "upper"]].stack().between(0, 1).all()
    assert list(found["estimate"].round(2)) == [1, 1, 1, 0, 0]
    assert 0 < found["lower"][4] < found["estimate"][4] < found["upper"][4]


def test_a_domain_has_its_own_calibration_and_counts_who_lacks_a_measurement():
    men = survey().query("sex == 'man'")
    calibration = replace(BLP, formula="log(day1) ~ years")
    np.testing.assert_allclose(numbers(calibration, domain="sex = 'man'"), numbers(calibration, design(men)))
    unmeasured = design(report=survey()["report"].mask(survey().index < 7))
    assert set(numbers(URINE, unmeasured, "missing")) == {7}


@pytest.mark.parametrize(
    ("calibration", "options", "message"),
    [
        (replace(URINE, repeat=None), {}, "only the mean. Give the calibration repeat or error_variance"),
        (rc.Calibration("x", "report ~ years", attenuation=0.5), {}, "takes validation rows"),
        (rc.Calibration("x", EQUATION, error_variance=1), {}, "estimated at zero"),
        (replace(URINE, formula="I(1 / urine1) ~ report"), {}, "cannot be undone"),
        (rc.Calibration("x", "died ~ report", error_variance=0), {}, "continuous exposure"),
        (URINE, {"by": "stratum"}, "Add that to its formula"),
        (URINE, {"percentiles": [0.05, 0.5]}, "write 50"),
        (URINE, {"percentiles": 100}, "percentile"),
        (URINE, {"above": "limt"}, "limt"),
        (URINE, {"interval": "fieller"}, "outcome model"),
        (URINE, {"variance": "replicate"}, "needs replicate weights"),
        ([URINE], {}, "one Calibration"),
    ],
)
def test_what_cannot_be_estimated_is_refused(calibration, options, message):
    with pytest.raises(rc.SurveyRCError, match=message):
        rc.distribution(design(), calibration, **options)


@pytest.mark.parametrize("calibration", [FIBRE, BLP, URINE], ids=["nutrient", "blp", "biomarker"])
def test_a_right_model_gets_no_warning(calibration):
    assert not said(design(), calibration, by="sex")


def test_each_broken_assumption_is_named_and_its_remedy_works():
    data, raw = survey(), replace(BLP, formula="day1 ~ years + sex")
    assert "rests on normality" in said(design(), raw)
    assert not said(design(), replace(raw, method="nci", weighted=True))
    assert "under zero" in said(design(), replace(raw, formula="fish_day1 ~ years", repeat="fish_day2"))
    need = design(need=data["sodium"] * np.exp(np.random.default_rng(0).normal(0, 0.5, len(data))))
    assert "Add need" in said(need, BLP, below="need")
    assert not said(need, replace(BLP, formula=f"{BLP.formula} + log(need)"), below="need")
    wider = np.where(data["sex"] == "man", (data["sodium"] / 3800) ** 1.2, 1)
    uneven = design(day1=data["day1"] * wider, day2=data["day2"] * wider)
    assert "does not suit the group man" in said(uneven, BLP, by="sex")
    own = replace(BLP, formula="log(day1) ~ years")
    assert not said(uneven, own, domain="sex = 'man'")
    assert "does not suit the domain" in said(design(), replace(own, whole_cohort=True), domain="sex = 'man'")
    few = design(urine2=data["urine2"].mask(data.index > 25))
    assert "of only" in said(few, URINE)
    assert "is poorly known: its" in said(design(), rc.Calibration("x", EQUATION, error_variance=0.068))


def test_an_analysis_file_gives_it_as_json_csv_a_report_and_stored_results(tmp_path):
    survey().to_csv(tmp_path / "survey.csv", index=False)
    calibration = f'[calibration.x]\nformula = "{EQUATION}"\nrepeat = "urine2"\n'
    table = '[distribution.salt]\nexposure = "x"\nabove = [2300]\nby = "sex"\n[variance]\nlevel = 0.9\n'
    (path := tmp_path / "a.toml").write_text(f'data = "survey.csv"\n{DESIGN}{calibration}{table}')
    expected = rc.distribution(design(), URINE, above=2300, by="sex", level=0.9)
    found = surveyrc("run", path, "--json", "--out", tmp_path / "out").json
    assert found["warnings"] == []
    loaded, written = rc.load(tmp_path / "out"), pd.read_csv(tmp_path / "out" / "distribution.csv")
    for table in (pd.DataFrame(found["distribution"]["salt"]), loaded.distributions["salt"], written):
        np.testing.assert_allclose(table[["estimate", "lower"]], expected[["estimate", "lower"]])
    assert loaded.summary() == rc.run(path).summary()
    assert "One measurement" in (tmp_path / "out" / "report.html").read_text()
    assert "[distribution.salt]" in surveyrc("check", path).out
    path.write_text(path.read_text().replace('exposure = "x"', 'exposure = "z"'))
    assert "no [calibration.z]" in surveyrc("check", path).err


def test_the_plot_shows_a_narrower_density_than_one_days(tmp_path):
    table = rc.distribution(design(), FIBRE, below=25)
    (axes,) = rc.plot_distribution(table).axes
    points, usual = axes.lines[0].get_data()
    single, edges, _ = axes.patches[0].get_data()
    assert np.trapezoid(usual, points) == pytest.approx(1, abs=0.02)
    assert single @ np.diff(edges) == pytest.approx(0.98, abs=0.02)
    assert usual.max() > 1.2 * single.max()
    assert axes.lines[1].get_xdata()[0] == 25
    rc.write_report(table, tmp_path / "table.html")
    assert "Distribution of usual x" in (tmp_path / "table.html").read_text()
    with pytest.raises(rc.SpecificationError, match="distribution"):
        rc.plot_distribution(rc.describe(design(), "y"))


@pytest.mark.parametrize("calibration", [URINE, FIBRE, FISH])
def test_secants_on_three_threads_find_the_replicates_percentiles_that_bisection_does(
    monkeypatch, calibration
):
    quick = numbers(calibration, design().jackknife(), "se", threads=3)
    np.testing.assert_array_equal(quick, numbers(calibration, design().jackknife(), "se", threads=1))
    monkeypatch.setattr(mixture, "_MOST_SECANTS", 0)
    np.testing.assert_allclose(quick, numbers(calibration, design().jackknife(), "se"), rtol=1e-4)
