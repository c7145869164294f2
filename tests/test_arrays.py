import numpy as np
import pytest

from surveyrc.arrays import (
    GroupSum,
    crossed,
    pair_products,
    random_stream,
    read_only,
    symmetric,
    times,
    union,
)

X = np.random.default_rng(0).normal(size=(30, 4))


def test_crossed_numbers_combinations_in_sorted_order():
    codes = np.random.default_rng(1).integers(0, [[3], [10**9], [2]], (3, 20)).repeat(2, axis=1)
    _, first, number = np.unique(codes.T, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(crossed(*codes)[0], number.ravel())
    np.testing.assert_array_equal(crossed(*codes)[1], first)


def test_group_sums_match_a_loop_and_keep_empty_groups():
    group, weights = np.arange(30) % 3 * 2, np.linspace(1, 2, 30)
    expected = [weights[group == g] @ X[group == g] for g in range(7)]
    np.testing.assert_allclose(GroupSum(group, 7, weights)(X), expected)
    np.testing.assert_allclose(GroupSum(group)(X[:, 0]), np.bincount(group, X[:, 0]))
    np.testing.assert_array_equal(GroupSum(group[:0], 2)(X[:0]), np.zeros((2, 4)))


def test_pair_products_unfold_to_outer_products():
    np.testing.assert_array_equal(symmetric(pair_products(X), 4), [np.outer(row, row) for row in X])


def test_times_pairs_each_matrix_with_its_vector():
    matrices = np.random.default_rng(2).normal(size=(30, 2, 4))
    np.testing.assert_allclose(times(matrices, X), [m @ v for m, v in zip(matrices, X, strict=True)])


def test_random_streams_repeat_and_differ():
    keys = [(1, "a", 0), (2, "a", 0), (1, "b", 0), (1, "a", 1), (0, "a", 1), (2**32, "a", 0), (1, "a", 0)]
    draws = [random_stream(*key).random() for key in keys]
    assert draws[0] == draws[-1]
    assert len(set(draws)) == len(keys) - 1


def test_read_only():
    with pytest.raises(ValueError, match="read-only"):
        read_only(np.ones(2))[0] = 0


def test_crossed_counts_few_keys_as_it_would_sort_them():
    codes = np.random.default_rng(2).integers(0, [[3], [4]], (2, 200)) * 2
    _, first, number = np.unique(codes.T, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(crossed(*codes)[0], number.ravel())
    np.testing.assert_array_equal(crossed(*codes)[1], first)


def test_union_is_numpys():
    first, second = np.random.default_rng(3).integers(50, size=(2, 20))
    np.testing.assert_array_equal(union(first, second), np.union1d(first, second))
