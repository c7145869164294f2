"""Files with different people, one below another, with their columns matched by name."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import polars as pl

from surveyrc.data.dictionary import Entry
from surveyrc.data.labels import LabelledFrame, Metadata, Variable, labelled
from surveyrc.data.reconcile import Piece, reconciled
from surveyrc.data.values import cleaned, folded, tidy_name
from surveyrc.errors import DataError, counted, listing

_NHANES_KEY = "seqn"
_IDENTIFIER = re.compile(r"((participant|person|subject|study)_?)?id", re.IGNORECASE)


def stack_files(
    files: Sequence[tuple[str, LabelledFrame]], keys: Sequence[str], entry_of: Callable[[str], Entry]
) -> tuple[str, LabelledFrame]:
    """The stack's name and rows. `keys` identify a person, and `entry_of` says what is known of a column."""
    if len(files) == 1:
        return files[0]
    notes = [note for _, frame in files for note in frame.notes]
    sizes = ", ".join(f"{name} ({counted(frame.height, 'row')})" for name, frame in files)
    notes.append(f"Stacked {sizes}.")
    matched = _matched_columns(files)
    _refuse_strangers(files, matched)
    columns, variables, relabelled = [], {}, []
    for column, own_names in matched.items():
        pieces = [
            Piece(name, frame.get_column(own).alias(column), frame.metadata.variables.get(own, Variable()))
            if own is not None
            else Piece(name, pl.Series(column, dtype=pl.Null).extend_constant(None, frame.height), Variable())
            for (name, frame), own in zip(files, own_names, strict=True)
        ]
        values, variables[column] = reconciled(pieces, entry_of(column), notes)
        columns.append(values)
        if len({folded(piece.variable.label) for piece in pieces if piece.variable.label}) > 1:
            relabelled.append(column)
    for number, (name, frame) in enumerate(files):
        if lacking := [column for column, own_names in matched.items() if own_names[number] is None]:
            notes.append(f"{name} lacks {listing(lacking)}: missing in its {counted(frame.height, 'row')}.")
    if relabelled:
        notes.append(f"The stacked files label {listing(relabelled)} differently. The first label is kept.")
    stacked = pl.DataFrame(columns)
    notes += _repeated_people(stacked, files, keys)
    design = next((frame.metadata.default_design for _, frame in files if frame.metadata.default_design), {})
    name = f"{files[0][0]} + {files[1][0] if len(files) == 2 else f'{len(files) - 1} more'}"
    return name, labelled(stacked, Metadata(variables, design, tuple(dict.fromkeys(notes))))


def _matched_columns(files: Sequence[tuple[str, LabelledFrame]]) -> dict[str, list[str | None]]:
    """Each column's name in each file. Letter case counts only where one file has both spellings."""
    counts = [Counter(tidy_name(name).casefold() for name in frame.columns) for _, frame in files]
    exact = {key for count in counts for key, times in count.items() if times > 1}
    spelling: dict[str, str] = {}
    matched: dict[str, list[str | None]] = {}
    for number, (_, frame) in enumerate(files):
        for name in frame.columns:
            key = tidy_name(name).casefold()
            column = name if key in exact else spelling.setdefault(key, name)
            matched.setdefault(column, [None] * len(files))[number] = name
    return matched


def _refuse_strangers(
    files: Sequence[tuple[str, LabelledFrame]], matched: dict[str, list[str | None]]
) -> None:
    for number, (name, _) in enumerate(files):
        if not any(
            names[number] is not None and names.count(None) < len(files) - 1 for names in matched.values()
        ):
            raise DataError(
                f"{name} shares no column with the files that it is stacked with. Leave it out, or give "
                "its columns their names."
            )


def _repeated_people(
    stacked: pl.DataFrame, files: Sequence[tuple[str, LabelledFrame]], keys: Sequence[str]
) -> Iterator[str]:
    """Someone who is counted twice makes every error too small. A bare `id` may restart in each file."""
    for (name, frame), (other_name, other) in combinations(files, 2):
        if frame.schema == other.schema and pl.Object not in frame.dtypes and frame.equals(other):
            raise DataError(f"{name} and {other_name} hold the same rows. Stack only one of them.")
    by_name = {tidy_name(name).casefold(): name for name in stacked.columns}
    wanted = [tidy_name(key).casefold() for key in keys] or [_NHANES_KEY]
    if certain := all(key in by_name for key in wanted):
        columns = list(dict.fromkeys(by_name[key] for key in wanted))
    elif not (columns := [name for name in stacked.columns if _IDENTIFIER.fullmatch(name)][:1]):
        return
    people = pl.DataFrame({f"key {n}": cleaned(stacked[name]) for n, name in enumerate(columns)})
    if people.n_unique() == people.height:
        return
    source = pl.concat(pl.repeat(n, frame.height, eager=True) for n, (_, frame) in enumerate(files))
    seen = people.with_columns(file=source).drop_nulls().group_by(people.columns, maintain_order=True)
    repeated = seen.agg(pl.col("file").unique().sort()).filter(pl.col("file").list.len() > 1)
    if repeated.is_empty():
        return
    first, second = (files[number][0] for number in repeated["file"][0][:2])
    found = (
        f"{counted(repeated.height, 'value')} of {listing(columns)} occur in more than one stacked file, "
        f"such as {listing(repeated[:1, 0])} in {first} and {second}."
    )
    if not certain:
        yield f"{found} If they are the same people, they count twice."
    else:
        raise DataError(
            f"{found} Stack files that hold different people: narrow the pattern. Files about the same "
            "people are joined, as separate entries of data."
        )
