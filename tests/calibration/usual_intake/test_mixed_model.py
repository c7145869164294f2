import pickle
import weakref

import numpy as np
import pytest
from intake_data import amount_model, study, two_part_model
from numpy.testing import assert_allclose

from surveyrc.calibration.usual_intake.mixed_model import shared

READINGS, WEIGHTS = study(7)
MODELS = {
    "amount": lambda weights: amount_model(READINGS[:1], weights),
    "joint": lambda weights: amount_model(READINGS[:2], weights),
    "untransformed": lambda weights: amount_model(READINGS[:2], weights, transform=False),
    "two-part": lambda weights: two_part_model(READINGS[2], weights),
}
GROUP = np.arange(400) % 10 * 2


@pytest.fixture(params=MODELS)
def fit(request):
    return MODELS[request.param]


def test_refits_equal_fresh_fits(fit):
    factors = np.random.default_rng(0).uniform(0.1, 2, (3, 19))
    model = pickle.loads(pickle.dumps(fit(WEIGHTS)))
    params, lost = model.refitter(GROUP)(factors)
    gaps = params - [fit(WEIGHTS * row[GROUP]).estimate for row in factors]
    assert np.abs(gaps / np.linalg.norm(model.influence, axis=0)).max() < 1e-4
    assert not lost.any()


def test_influence_is_the_derivative_in_the_log_weight(fit):
    model, direction = fit(WEIGHTS), np.random.default_rng(1).normal(size=400)
    ahead, behind = model.refitter(np.arange(400))(1 + 0.01 * np.array([direction, -direction]))[0]
    errors = np.linalg.norm(model.influence, axis=0)
    assert_allclose((ahead - behind) / 0.02 / errors, direction @ model.influence / errors, atol=1e-3)


def test_negative_factors_solve_the_estimating_equations(fit):
    model, factors = fit(WEIGHTS), np.where(np.arange(19) == 4, -0.4, 1.0)[None]
    params = model.refitter(GROUP)(factors)[0][0]
    coefficients, powers, covariances = model._unpacked(params)
    coordinates = np.linalg.solve(model._back, np.concatenate([*coefficients, powers]))
    roots = [np.linalg.cholesky(own).T[np.triu_indices(len(own))] for own in covariances]
    scores = model._scores(np.concatenate([coordinates, *roots]))
    assert np.abs((WEIGHTS * factors[0, GROUP]) @ scores / np.linalg.norm(scores, axis=0)).max() < 1e-4


def test_a_lost_level_is_flagged_and_lost_repeats_give_no_estimate(fit):
    model, male = fit(WEIGHTS), READINGS[0].x[:, 2].astype(np.intp)
    params, lost = model.refitter(male)(np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 0.0]]))
    assert lost.tolist() == [True, False, True]
    assert np.isfinite(params).all(axis=1).tolist() == [True, True, False]
    assert np.isnan(model.refitter(model._repeated[0] * 1)(np.array([[1.0, 0.0]]))[0]).all()


def test_remembered_refits_are_those_of_the_same_factors_and_cells(fit):
    model, factors = fit(WEIGHTS), np.random.default_rng(0).uniform(0.1, 2, (2, 19))
    for group, own in [(GROUP, factors), (GROUP, factors[::-1]), (np.sort(GROUP), factors), (GROUP, factors)]:
        np.testing.assert_array_equal(model.refitter(group)(own)[0], fit(WEIGHTS).refitter(group)(own)[0])
    assert len(model._refits) == 3


def test_a_model_is_shared_only_for_the_same_data_and_while_it_is_in_use():
    model = shared(amount_model, READINGS[:1], WEIGHTS)
    assert shared(amount_model, READINGS[:1], WEIGHTS.copy()) is model
    assert shared(amount_model, READINGS[:1], WEIGHTS[::-1]) is not model
    assert shared(amount_model, READINGS[1:2], WEIGHTS) is not model
    watched = weakref.ref(model)
    del model
    assert watched() is None
