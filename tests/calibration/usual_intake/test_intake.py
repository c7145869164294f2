import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

from surveyrc.calibration.usual_intake.box_cox import BoxCox
from surveyrc.calibration.usual_intake.intake import Daily, Episodic, IntakeDistribution, Ratio

SCALE = BoxCox(None, 20.0, 0.05)
DAILY, LOGNORMAL = Daily(SCALE, 0.3, 0.4, 0.2), Daily(SCALE, 0.0, 0.4, None)
MEANS = np.array([[0.0, -1.0], [0.5, 0.3], [-0.6, -2.5]])


def test_a_week_mixes_the_nine_point_rule_for_each_kind_of_day():
    points = {0: 0.252489 / 2, 0.5: 0.159698, 0.8: 0.070458, 1.3: 0.080255, 2.1: 0.063345}

    def day(mean):
        insides = [(w, 1 + 0.3 * (mean + s * c * 0.4**0.5)) for c, w in points.items() for s in (1, -1)]
        return max(0.05, 20 * sum(w * max(0, inside) ** (1 / 0.3) for w, inside in insides))

    means = np.array([-6.0, -2.8, 0.0, 1.5])
    assert_allclose(DAILY(means), [4 / 7 * day(m) + 3 / 7 * day(m + 0.2) for m in means])


def test_the_table_follows_the_plain_computation():
    means, logits = np.random.default_rng(0).normal(0, 0.5, (2, 6000))
    for intake, predictors in [(DAILY, [means]), (Episodic(DAILY, 0.5), [means, logits])]:
        assert_allclose(intake(*predictors)[:500], intake(*(own[:500] for own in predictors)), rtol=1e-6)


def test_lognormal_intakes_and_their_ratio_have_their_closed_forms():
    covariance = np.array([[0.2, 0.1], [0.1, 0.15]])
    one = IntakeDistribution(LOGNORMAL, MEANS[:, :1], covariance[:1, :1])
    ratio = IntakeDistribution(Ratio(LOGNORMAL, LOGNORMAL, 10.0), MEANS, covariance)
    cases = [(one, np.log(20) + MEANS[:, 0] + 0.2, 0.2), (ratio, np.log(10) + MEANS @ [1, -1], 0.15)]
    for found, centre, variance in cases:
        assert_allclose(found.mean(), np.exp(centre + variance / 2), rtol=1e-6)
        for cut_off in (25.0, np.array([20.0, 9.0, 60.0])):
            assert_allclose(found.below(cut_off), norm.cdf(np.log(cut_off), centre, variance**0.5), atol=1e-5)
        assert_allclose([found.below(0.0), 1 - found.below(1e9)], 0, atol=1e-9)


@pytest.mark.parametrize("correlation", [-0.95, -0.5, 0.0, 0.7, 0.99])
@pytest.mark.parametrize("spread", [0.5, 3.0])
def test_an_episodic_intakes_chances_match_adaptive_quadrature(correlation, spread):
    intake, slope, left = Episodic(DAILY, 0.5), 0.5 * correlation, 0.5 * np.sqrt(1 - correlation**2)
    covariance = np.array([[0.25, slope * spread], [slope * spread, spread**2]])

    def chance(z, cut_off):
        def gap(mean):
            return float(intake(np.array(mean), np.array(MEANS[0, 1] + spread * z))) - cut_off

        if gap(-9.0) * gap(30.0) > 0:
            return norm.pdf(z) * (gap(30.0) < 0)
        return norm.pdf(z) * norm.cdf(brentq(gap, -9, 30, xtol=1e-6), slope * z, left)

    found = IntakeDistribution(intake, MEANS, covariance)
    for cut_off in (3.0, 12.0):
        expected = quad(chance, -6, 6, (cut_off,), epsabs=1e-5)[0]
        assert found.below(cut_off)[0] == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("intake", [DAILY, Episodic(DAILY, 0.5), Ratio(DAILY, LOGNORMAL, 10.0)])
@pytest.mark.parametrize("at_once", [2, 4096])
def test_cut_offs_for_all_rows_give_what_each_rows_own_would(monkeypatch, intake, at_once):
    monkeypatch.setattr("surveyrc.calibration.usual_intake.intake._PEOPLE_AT_ONCE", at_once)
    count, cut_offs = len(intake.signs), np.array([0.0, 3.0, 12.0, 1e9])
    covariance = np.array([[0.3, -0.2], [-0.2, 1.0]])[:count, :count]
    found = IntakeDistribution(intake, MEANS[[0, 1, 2, 1], :count], covariance)
    assert_allclose(
        found.below_each(cut_offs), [found.below(np.full(4, own)) for own in cut_offs], atol=1e-12
    )
