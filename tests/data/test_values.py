"""Shortcuts for columns that need no cleaning must not pass one that does."""

import numpy as np
import polars as pl
import pytest

from surveyrc.data.values import cleaned


@pytest.mark.parametrize(("last", "tidied"), [("a", "a"), (" a", "a"), (".", None), ("e\u0301", "\u00e9")])
@pytest.mark.parametrize("others", [0, 3000])
def test_the_last_cell_of_a_long_factor_is_tidied(last, tidied, others):
    cells = ["a", "b", None] * 1000 + [f"w{number}" for number in range(others)]
    assert cleaned(pl.Series([*cells, last])).to_list() == [*cells, tidied]


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64])
@pytest.mark.parametrize("cells", [[1.0, None], [np.inf, -np.inf], [None], []])
def test_only_nan_becomes_missing(dtype, cells):
    assert cleaned(pl.Series(cells, dtype=dtype)).to_list() == cells
    assert cleaned(pl.Series([*cells, np.nan], dtype=dtype)).to_list() == [*cells, None]
