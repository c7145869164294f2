"""From files to one labelled frame: read, join, recode, derive."""

import codecs
import io
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any

import polars as pl

from surveyrc import options
from surveyrc.data.dictionary import UNDESCRIBED, Dictionary, Entry, codes, load_dictionary
from surveyrc.data.frames import Frame, is_pandas, to_polars
from surveyrc.data.join import join_files
from surveyrc.data.labels import Code, LabelledFrame, Metadata, Variable, labelled, metadata_of
from surveyrc.data.recode import recode
from surveyrc.data.sql import derive_column
from surveyrc.data.stack import stack_files
from surveyrc.data.table import Table
from surveyrc.data.values import folded
from surveyrc.errors import DataError, SpecificationError, counted, listing
from surveyrc.files import PathLike
from surveyrc.formats.delimited import read_delimited
from surveyrc.formats.detection import Source, format_of, library_errors, out_of_memory, unpacked
from surveyrc.formats.excel import read_excel
from surveyrc.formats.file_groups import DataFile, NamedFrame, file_groups
from surveyrc.formats.fixed_width import Layout, read_fixed_width
from surveyrc.formats.layouts import Layouts
from surveyrc.formats.mortality import read_mortality
from surveyrc.formats.r_files import read_r
from surveyrc.formats.sas_stata_spss import read_statistical
from surveyrc.parallel import side_by_side


def read(
    data: "PathLike | Frame | Sequence[PathLike | Frame | Sequence[PathLike | Frame]]",
    *,
    join: str | Sequence[str] | None = None,
    derive: Mapping[str, str] | None = None,
    dictionary: PathLike | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    missing: Code | Sequence[Code] | Mapping[str, Code | Sequence[Code]] | None = None,
    columns: Mapping[str, Sequence[int] | Mapping[str, Sequence[int]]] | None = None,
) -> LabelledFrame:
    """Read CSV, TSV, Parquet, Excel, SAS, Stata, SPSS or R files into a polars frame that keeps their labels.

    The frame's `notes` say what was skipped, repaired or found suspicious.

    Args:
        data: A path, a pandas or polars frame, or a list of them to join. A pattern such as "DEMO_*.XPT",
            or a list inside the list, is stacked.
        join: The key column or columns on which the others are left-joined onto the first.
        derive: New columns, each a name and a SQL expression. One may use those before it.
        dictionary: "nhanes", "hchs", "simulated", or the path of a data dictionary.
        encoding: The encoding of the files that do not declare their own, such as "cp1251".
        decimal: "." or ",", where a file leaves the meaning of 1,234 open.
        sheet: The sheet of a workbook, or the data frame of an RData file, where there are several.
        missing: Codes that mean missing: a list for all columns, or a list for each named column.
        columns: For a fixed-width file, each column's first and last position, from 1. For several
            layouts, such a mapping under each file's name or pattern.
    """
    groups = file_groups(data)
    keys = () if join is None else options.names("join", join)
    if len(groups) > 1 and not keys:
        raise SpecificationError(
            'Several files need the column that links their rows, as in join = "SEQN". To stack files of '
            "different people, give a pattern, or put them in a list inside the list."
        )
    if decimal not in (None, ".", ","):
        raise SpecificationError(f'decimal must be "." or ",", not {decimal!r}.')
    if derive is not None and not isinstance(derive, Mapping):
        raise SpecificationError(f"derive must map new names to SQL expressions, not {derive!r}.")
    described = None if dictionary is None else load_dictionary(dictionary)
    how = Source(
        Path(), b"", _encoding(encoding), decimal, None if sheet is None else options.text("sheet", sheet)
    )

    layouts, numbers = Layouts(columns, groups, keys), count(1)

    def entry_of(column: str) -> Entry:
        entry = described.entry(column) if described else UNDESCRIBED
        return replace(entry, missing=entry.missing + _missing_in(column, missing))

    # Unpacking frees the interpreter's lock, which parsing holds. Each file's bytes go once it is parsed.
    parts = deque(side_by_side(partial(_opened, how), list(chain.from_iterable(groups))))
    files = []
    for number, group in enumerate(groups):
        members = [_read_one(parts.popleft(), next(numbers), partial(layouts.of, number)) for _ in group]
        files.append(stack_files(members, keys, entry_of))
    layouts.check_used()
    frame = join_files(files, keys) if len(files) > 1 else files[0][1]
    frame = _recoded(frame, frame.columns, described, _missing_codes(frame, missing))
    for name, sql in (derive or {}).items():
        frame = _derived(frame, options.text("A name in derive", name), sql, described)
    return frame if described is None else _with_design(frame, described)


def _encoding(name: str | None) -> str | None:
    try:
        if name is not None:
            b"".decode(codecs.lookup(options.text("encoding", name)).name)
            "".encode(name)
    except (LookupError, ValueError):
        raise SpecificationError(
            f'Unknown encoding {name!r}. Use a name such as "utf-8" or "cp1252".'
        ) from None
    return name


def _opened(how: Source, part: Any) -> Any:
    if not isinstance(part, DataFile):
        return part
    try:
        return replace(how, path=part.path, data=unpacked(part.contents(), part.path.name))
    except MemoryError:
        raise out_of_memory(part.path.name) from None


def _read_one(
    part: Any, number: int, layout_of: Callable[[Source], Layout | None]
) -> tuple[str, LabelledFrame]:
    if isinstance(part, NamedFrame):
        return part.name, part.frame
    if isinstance(part, pl.DataFrame | pl.LazyFrame) or is_pandas(part):
        name, frame = f"frame {number}", labelled(to_polars(part), metadata_of(part))
    elif isinstance(part, Source):
        try:
            name, frame = part.name, _read_file(part, layout_of)
        except MemoryError:
            raise out_of_memory(part.name) from None
        if spans := [column for column, dtype in frame.schema.items() if dtype == pl.Duration]:
            note = (
                f"{name} has times or durations, in {listing(spans, most=3)}. Expressions count them in days."
            )
            frame = labelled(frame, replace(frame.metadata, notes=(*frame.notes, note)))
    else:
        raise DataError(
            f"data must be a path, a pandas or polars DataFrame, or a list of them, not {part!r:.60}."
        )
    if frame.is_empty() or not frame.width:
        raise DataError(f"There are no rows in {name}. Check that it holds the right data.")
    return name, frame


def _read_file(source: Source, layout_of: Callable[[Source], Layout | None]) -> LabelledFrame:
    match kind := format_of(source):
        case "text":
            if layout := layout_of(source):
                return read_fixed_width(source, layout)
            deaths = read_mortality(source)
            return read_delimited(source) if deaths is None else deaths
        case "excel":
            return read_excel(source)
        case "parquet":
            with library_errors(source.name, "a Parquet file"):
                return labelled(pl.read_parquet(io.BytesIO(source.data)), Metadata())
        case "rds" | "rdata":
            return read_r(source, kind)
    return read_statistical(source, kind)


def _missing_in(column: str, missing: object) -> tuple[Code, ...]:
    if not isinstance(missing, Mapping):
        return () if missing is None else codes("missing", missing)
    named = (name for name in missing if folded(str(name)) == folded(column))
    return next((codes(f"missing.{name}", missing[name]) for name in named), ())


def _missing_codes(frame: LabelledFrame, missing: object) -> dict[str, tuple[Code, ...]]:
    if not isinstance(missing, Mapping):
        return {} if missing is None else dict.fromkeys(frame.columns, codes("missing", missing))
    table = Table.of(frame)
    return {
        table.resolve(name, "missing"): codes(f"missing.{name}", given) for name, given in missing.items()
    }


def _recoded(
    frame: LabelledFrame,
    columns: list[str],
    dictionary: Dictionary | None,
    missing: Mapping[str, tuple[Code, ...]],
) -> LabelledFrame:
    notes, variables = list(frame.notes), dict(frame.metadata.variables)
    result = {values.name: values for values in frame.get_columns()}
    for name in columns:
        entry = dictionary.entry(name) if dictionary else UNDESCRIBED
        entry = replace(entry, missing=entry.missing + missing.get(name, ()))
        own = variables.get(name, Variable())
        result[name], described = recode(result[name], own, entry, notes)
        origins = own.origins or (dictionary.origins(name) if dictionary else ())
        calendar = entry.variable.calendar or own.calendar
        variables[name] = replace(described, origins=origins, calendar=calendar)
    return labelled(pl.DataFrame(result), replace(frame.metadata, variables=variables, notes=tuple(notes)))


def _derived(frame: LabelledFrame, name: str, sql: object, dictionary: Dictionary | None) -> LabelledFrame:
    """The frame with one more column, or with a column of that name replaced."""
    table = Table.of(frame)
    sql = options.text(f"derive.{name}", sql)
    values, description, remarks = derive_column(table, name, sql)
    notes = (*frame.notes, *remarks)
    if replaced := table.find(name):
        name, notes = replaced, (*notes, f"Column {replaced!r} was replaced by its derived values.")
    if not values.count():
        notes += (f"The derived column {name!r} is missing in all {counted(len(values), 'row')}.",)
    variables = dict(table.variables)
    if description.made_from != {name}:  # The name no longer means what earlier columns were made from.
        variables = {key: replace(old, made_from=old.made_from - {name}) for key, old in variables.items()}
    variables[name] = description
    frame = labelled(
        table.frame.with_columns(values.alias(name)),
        replace(frame.metadata, variables=variables, notes=notes),
    )
    # The dictionary describes the column as it was in the file, whose codes may now mean something else.
    return frame if replaced or dictionary is None else _recoded(frame, [name], dictionary, {})


def _with_design(frame: LabelledFrame, dictionary: Dictionary) -> LabelledFrame:
    """A design column that the data lack stays in, so that a design fails instead of going without it."""
    columns = {folded(name): name for name in frame.columns}
    if dictionary.entries and not any(folded(name) in columns for name in dictionary.entries):
        raise DataError(
            f"The dictionary {dictionary.name!r} describes none of the data's columns. Check both."
        )
    design = {
        role: name if role == "missing_weights" or name in frame else columns.get(folded(name), name)
        for role, name in dictionary.design.items()
    }
    if "weight" in design and design["weight"] not in frame:
        # A cycle that is alone may have its own name for the weight.
        calendars = filter(None, (variable.calendar for variable in frame.metadata.variables.values()))
        others = (
            other for calendar in calendars for other in calendar.other_weights if len(other.cycles) == 1
        )
        names = (columns.get(folded(other.names.get(design["weight"], ""))) for other in others)
        design["weight"] = next(filter(None, names), design["weight"])
    return labelled(
        frame, replace(frame.metadata, default_design={**frame.metadata.default_design, **design})
    )
