"""What counts as missing, as a number and as the same level, whatever the source."""

import math
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import polars as pl

from surveyrc.errors import counted, listing

# Nothing, SAS's and Stata's missing values (., .M, ._), and a NaN that was turned into text.
_BLANK = r"^(\.[A-Za-z_]?|nan|NaN|<NA>)?$"
_SPREADSHEET_ERROR = r"#(n/a|div/0!|name\?|getting_data|[a-z]+!)"
USUAL_MISSING = rf"(?i)^(na|n/a|n\.a\.|nan|null|\\N|{_SPREADSHEET_ERROR})$"
NUMBER_LIKE = r"^[-+\u2212($€£]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?[%)-]?$"
PADDING = " \t\r\n\0\u00a0\u200b\u202f\u3000\ufeff"
LARGEST_EXACT = 2**53
_SAMPLED_CELLS = 1000


def plain_code(value: Any) -> Any:
    """2.0 as 2, so that a level has one name in every file format."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


@lru_cache(maxsize=4096)
def tidy_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip(PADDING))


@lru_cache(maxsize=4096)
def folded(text: str) -> str:
    """The same for spellings that differ in letter case, width, spacing or a final full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


def spelling_groups(levels: Iterable[str]) -> list[list[str]]:
    """The sets of levels that look like one level typed in several ways."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        groups.setdefault(folded(level), []).append(level)
    return [group for group in groups.values() if len(group) > 1]


def tidy_text(values: pl.Series) -> pl.Series:
    """Text without padding, with one form of each accent, and null where blank."""
    if len(values) > _SAMPLED_CELLS and values.head(_SAMPLED_CELLS).n_unique() < _SAMPLED_CELLS / 10:
        found = values.unique()
        # A factor's few levels are mostly tidy already.
        if tidy_text(found.head(_SAMPLED_CELLS)).equals(found):
            return values
    text = values.str.strip_chars(PADDING).str.normalize("NFC")
    return without(text, text.str.contains(_BLANK))


def cleaned(values: pl.Series) -> pl.Series:
    """The column with null as its only missing value. Text comes back as String, or Enum if it was one."""
    dtype = values.dtype
    if dtype.is_float():
        # A sum is far quicker than a search, and is NaN if any value is.
        return values.fill_nan(None) if math.isnan(values.sum()) else values
    if dtype == pl.Int128:  # numpy has no such type, and long identifiers must stay distinct.
        return values.cast(pl.String)
    if dtype.is_decimal() or dtype == pl.Null:
        return values.cast(pl.Float64)
    if isinstance(dtype, pl.Enum):
        levels = tidy_text(dtype.categories)
        kept = pl.Enum(levels.drop_nulls().unique(maintain_order=True))
        return levels.cast(kept).gather(values.to_physical()).alias(values.name)
    if dtype in (pl.String, pl.Categorical):
        text = tidy_text(values.cast(pl.String))
        rest = without(text, text.str.contains(USUAL_MISSING))
        # Among words, "NA" may be a real answer.
        return rest if rest.null_count() > text.null_count() and mostly_numbers(rest) else text
    return values


def without(values: pl.Series, unwanted: pl.Series) -> pl.Series:
    """The column with null in the unwanted rows."""
    return values.clone().scatter(unwanted.arg_true(), None) if unwanted.any() else values


def as_floats(text: pl.Series) -> pl.Series:
    """Null where the text is not a number."""
    return text.cast(pl.String).cast(pl.Float64, strict=False)


def as_numbers(text: pl.Series) -> pl.Series | None:
    """The text as integers or floats, or None if some of it is not a number that can be held exactly."""
    if as_floats(text.head(50)).null_count() > text.head(50).null_count():
        return None
    whole = text.head(50).cast(pl.Int64, strict=False).null_count() == text.head(50).null_count()
    if whole and (integers := text.cast(pl.Int64, strict=False)).null_count() == text.null_count():
        return integers
    floats = as_floats(text)
    if floats.null_count() > text.null_count():
        return None
    if (floats.abs() >= LARGEST_EXACT).any() and text.str.contains(r"^\d+$").all():
        return None  # Long identifiers, which rounding would merge.
    return cleaned(floats)


def mostly_numbers(text: pl.Series) -> bool:
    """Whether most rows, or most distinct values, look like numbers."""
    counts = text.drop_nulls().cast(pl.String).alias("value").value_counts()
    numeric = counts["value"].str.contains(NUMBER_LIKE)
    rows = counts["count"]
    return bool(2 * numeric.sum() > len(numeric) or 2 * rows.filter(numeric).sum() > rows.sum())


def not_numbers(text: pl.Series) -> pl.Series:
    """Which rows hold something other than a number."""
    return as_floats(text).is_null() & text.is_not_null()


def stray_codes(text: pl.Series) -> pl.Series:
    """Which rows hold a code such as Q, as opposed to a number or a level such as 3+."""
    return not_numbers(text) & ~text.cast(pl.String).str.contains(r"\d").fill_null(False)


def instances(values: pl.Series, chosen: pl.Series) -> str:
    """For a message: "'Q', 'R' in 12 rows (first in row 3)"."""
    rows = chosen.arg_true()
    shown = [x[:40] if isinstance(x, str) else x for x in values.gather(rows).unique(maintain_order=True)]
    return f"{listing(shown, most=4)} in {counted(len(rows), 'row')} (first in row {rows[0] + 1:,})"


def is_opaque(values: pl.Series) -> bool:
    """Whether its cells are lists, bytes or objects, and not plain values."""
    return values.dtype.is_nested() or values.dtype in (pl.Object, pl.Binary)
