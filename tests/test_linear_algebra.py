"""What works by blocks or by cells, against the sums that it stands for."""

import numpy as np
import pytest

from surveyrc.linear_algebra import CrossProducts, Span, weighted_product

SIZE = 9000  # more than two blocks
RANDOM = np.random.default_rng(0)
X, WEIGHTS = RANDOM.normal(size=(SIZE, 6)), RANDOM.uniform(1, 5, SIZE)
CELLS = {
    "one": np.zeros(SIZE, int),
    "a row each": RANDOM.permutation(SIZE),
    "small": RANDOM.integers(4000, size=SIZE),
    "even": RANDOM.integers(300, size=SIZE),
    "uneven, with gaps": 2 * RANDOM.geometric(0.1, SIZE),
}


@pytest.mark.parametrize("cell", CELLS.values(), ids=CELLS)
@pytest.mark.parametrize(("kept", "replicates"), [(10**9, 3), (0, 3), (0, 1)])
def test_cross_products_by_cell(monkeypatch, cell, kept, replicates):
    monkeypatch.setattr("surveyrc.linear_algebra._MOST_PRODUCTS_KEPT", kept)
    factors = np.random.default_rng(1).normal(1, 1, (replicates, cell.max() + 1))
    expected = [(X.T * WEIGHTS * row[cell]) @ X for row in factors]
    np.testing.assert_allclose(CrossProducts(X, WEIGHTS, cell)(factors), expected, rtol=0, atol=1e-8)


def test_weighted_product():
    np.testing.assert_allclose(weighted_product(X, WEIGHTS, X[:, :2]), (X.T * WEIGHTS) @ X[:, :2], atol=1e-9)


def test_projection_on_nearly_collinear_columns_tells_inside_from_all_but_inside():
    year = 2000 + X[:, 0]
    x = np.column_stack([np.ones(SIZE), year, year**2, X[:, 1]])
    inside = x @ [3.0, -2.0, 0.001, 1.0]
    coefficients, found = Span(x, WEIGHTS).project(
        np.column_stack([inside, inside + 1e-6 * X[:, 2], X[:, 3]])
    )
    assert found.tolist() == [True, False, False]
    centred, root = np.column_stack([np.ones(SIZE), X[:, 0], X[:, 0] ** 2, X[:, 1]]), np.sqrt(WEIGHTS)
    plain = np.linalg.lstsq(centred * root[:, None], X[:, 3] * root)[0]
    np.testing.assert_allclose(x @ coefficients[:, 2], centred @ plain, rtol=0, atol=1e-8)
