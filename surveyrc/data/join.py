"""Left joins of several files onto the first."""

from collections import defaultdict
from collections.abc import Sequence

import polars as pl

from surveyrc.data.dotted_codes import dotted_twins
from surveyrc.data.frames import distinct_names
from surveyrc.data.labels import LabelledFrame, Metadata, Variable, labelled
from surveyrc.data.table import Table
from surveyrc.data.temporal import is_zoned, wall_clock
from surveyrc.data.values import LARGEST_EXACT, as_numbers, cleaned, instances, is_opaque
from surveyrc.errors import DataError, counted, listing


def join_files(files: Sequence[tuple[str, LabelledFrame]], keys: Sequence[str]) -> LabelledFrame:
    """Every row of the first file, in its order, with the other files' columns beside it."""
    (first_name, first), *others = files
    notes = [note for _, frame in files for note in frame.notes]
    left = _keys(first_name, first, keys)
    columns: list[tuple[pl.Series, Variable | None]] = [
        (v, first.metadata.variables.get(v.name)) for v in first
    ]
    by_name = defaultdict(list)
    for values in first:
        by_name[values.name.casefold()].append(values)
    for name, frame in others:
        right = _keys(name, frame, keys)
        rows = _matching_rows(left, right)
        if not (matched := rows.count()):
            raise DataError(
                f"No row of {name} matches {first_name} on {listing(keys)}: one has "
                f"{listing(right[:3, 0])} and the other {listing(left[:3, 0])}. Check join, and that the "
                "files belong together."
            )
        notes.append(
            f"Joined {name} on {', '.join(keys)}: {counted(matched, 'row')} matched. Without a match were "
            f"{first.height - matched:,} of {first_name} (kept) and {frame.height - matched:,} of {name} "
            "(left out)."
        )
        if frame.height > 2 * matched and matched > first.height / 2:
            notes[-1] += f" If {name} is the cohort, list it first."
        repeated = []
        beside = pl.DataFrame([values for values in frame if values.name not in right])
        for new in beside.select(pl.all().gather(rows)) if beside.width else ():
            namesakes, variable = by_name[new.name.casefold()], frame.metadata.variables.get(new.name)
            if any(_adds_nothing(new, old) for old in namesakes):
                repeated.append(new.name)
                continue
            if namesakes:
                new = new.alias(namesakes[0].name)
                notes.append(
                    f"Column {new.name!r} of {name} differs from an earlier file's. Both are kept, numbered "
                    f"in the files' order: write '{new.name} (1)' or '{new.name} ({len(namesakes) + 1})'."
                )
            namesakes.append(new)
            columns.append((new, variable))
        if repeated:
            notes.append(f"{name} repeats the values of {listing(repeated)}. One copy is kept.")
    named = dict(zip(distinct_names(values.name for values, _ in columns), columns, strict=True))
    variables = {name: variable for name, (_, variable) in named.items() if variable}
    joined = pl.DataFrame([values.alias(name) for name, (values, _) in named.items()])
    return labelled(joined, Metadata(variables, first.metadata.default_design, tuple(notes)))


def _keys(name: str, frame: LabelledFrame, keys: Sequence[str]) -> pl.DataFrame:
    table = Table.of(frame)
    columns = dict.fromkeys(table.resolve(key, f"the join, in {name}") for key in keys)
    found = pl.DataFrame([table.values(column) for column in columns])
    complete = found.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
    if (repeated := found.is_duplicated() & complete).any():
        raise DataError(
            f"The key {listing(found.columns)} of {name} repeats {instances(found[:, 0], repeated)}. A join "
            "needs one row for each key: remove the repeats, or add a column to join."
        )
    return found


def _matching_rows(left: pl.DataFrame, right: pl.DataFrame) -> pl.Series:
    """For each row on the left, its row on the right or null."""
    for one, other in zip([*left, *right], [*right, *left], strict=True):
        if other.dtype.is_numeric() and (twins := dotted_twins(one)):
            raise DataError(
                f"The key {one.name!r} holds {listing(twins)} in one file and numbers in another, where "
                "those two cannot be told apart. Put a letter before the keys in both, or store them as text."
            )
    pairs = [_comparable(*pair) for pair in zip(left, right, strict=True)]
    left, right = (pl.DataFrame({f"key {n}": pair[side] for n, pair in enumerate(pairs)}) for side in (0, 1))
    return left.join(right.with_row_index("row"), on=left.columns, how="left", maintain_order="left")["row"]


def _comparable(one: pl.Series, other: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Two columns in one type, so that 7, 7.0 and '007' match across formats."""
    if one.dtype == other.dtype:
        return one, other
    if one.dtype.is_temporal() and other.dtype.is_temporal():
        if not (is_zoned(one) and is_zoned(other)):
            one, other = wall_clock(one), wall_clock(other)
        return one.cast(pl.Datetime("us")), other.cast(pl.Datetime("us"))
    numeric = one.dtype.is_numeric() or other.dtype.is_numeric()
    return _as_key(one, numeric), _as_key(other, numeric)


def _as_key(values: pl.Series, numeric: bool) -> pl.Series:
    if values.dtype.is_float():
        whole = (values % 1 == 0) & (values.abs() <= LARGEST_EXACT)
        return values.cast(pl.Int64, strict=False).cast(pl.String).zip_with(whole, values.cast(pl.String))
    text = values.cast(pl.String)
    if numeric and not values.dtype.is_numeric():
        numbers = as_numbers(text)
        plain = text.str.replace(r"^0+(\d+)$", "${1}") if numbers is None else _as_key(numbers, numeric)
        return plain if plain.n_unique() == text.n_unique() else text
    return text


def _adds_nothing(new: pl.Series, old: pl.Series) -> bool:
    if is_opaque(new) or is_opaque(old):
        return False
    new, old = _comparable(cleaned(new), cleaned(old))
    return bool((new.is_null() | new.eq_missing(old)).all())
