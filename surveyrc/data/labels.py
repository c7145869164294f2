"""What a file or a dictionary says about the columns, and the frame that carries it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, TypeAlias

import polars as pl

from surveyrc.data.calendar import Calendar

Code: TypeAlias = int | float | str


@dataclass(frozen=True)
class Origin:
    """A column as it was collected: by which instrument, and under which weights it stands for everyone."""

    column: str
    instrument: str | None = None
    weights: tuple[str, ...] = ()


@dataclass(frozen=True)
class Variable:
    """A column's description. `levels` maps codes to labels; an Enum column holds the labels themselves.

    A derived column has the `origins` of all the columns that it was made from.
    """

    label: str | None = None
    unit: str | None = None
    levels: Mapping[Code, str] = field(default_factory=dict)
    made_from: frozenset[str] = frozenset()  # the columns that it was derived from, at any remove
    origins: tuple[Origin, ...] = ()
    calendar: Calendar | None = None  # if the column names the survey's cycles
    sql: str | None = None  # that derived it

    def codes_behind(self, values: pl.Series) -> pl.Series | None:
        """The codes of a column that holds this variable's labels, or None for any other column."""
        if not self.levels or not isinstance(values.dtype, pl.Enum):
            return None
        if values.dtype.categories.to_list() != list(self.levels.values()):
            return None
        return pl.Series(values.name, list(self.levels), strict=False).gather(values.to_physical())


@dataclass(frozen=True)
class Metadata:
    variables: Mapping[str, Variable] = field(default_factory=dict)
    default_design: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class LabelledFrame(pl.DataFrame):
    """A polars frame with labels, a default design and notes on how it was read.

    Choosing rows or columns, sorting, renaming and joining keep them. A recomputed column loses its labels.
    """

    metadata: Metadata = Metadata()

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading repaired, left out or found suspicious."""
        return self.metadata.notes

    def __reduce__(self) -> tuple[Any, ...]:
        return labelled, (pl.DataFrame(self.get_columns()), self.metadata)


def labelled(frame: pl.DataFrame, metadata: Metadata) -> LabelledFrame:
    result = LabelledFrame(frame.get_columns())
    held = set(frame.columns)
    variables = {name: variable for name, variable in metadata.variables.items() if name in held}
    result.metadata = replace(metadata, variables=variables)
    return result


def metadata_of(data: object) -> Metadata:
    return data.metadata if isinstance(data, LabelledFrame) else Metadata()


def _same_columns(before: LabelledFrame, after: pl.DataFrame) -> Metadata:
    return before.metadata


def _unchanged_columns(before: LabelledFrame, after: pl.DataFrame) -> Metadata:
    kept = {
        name: variable
        for name, variable in before.metadata.variables.items()
        if name in after and name in before and after[name].equals(before[name], check_dtypes=True)
    }
    return replace(before.metadata, variables=kept)


def _renamed_columns(before: LabelledFrame, after: pl.DataFrame) -> Metadata:
    new = dict(zip(before.columns, after.columns, strict=True))
    old = before.metadata
    return Metadata(
        {
            new[name]: replace(variable, made_from=frozenset(new.get(x, x) for x in variable.made_from))
            for name, variable in old.variables.items()
            if name in new
        },
        {role: new.get(name, name) for role, name in old.default_design.items()},
        old.notes,
    )


def _carry(name: str, surviving: Callable[[LabelledFrame, pl.DataFrame], Metadata]) -> None:
    """Polars has no hook for subclasses, so each method that is safe gets wrapped."""
    method = getattr(pl.DataFrame, name)

    @wraps(method)
    def carrying(self: LabelledFrame, *args: Any, **kwargs: Any) -> Any:
        result = method(self, *args, **kwargs)
        return labelled(result, surviving(self, result)) if isinstance(result, pl.DataFrame) else result

    setattr(LabelledFrame, name, carrying)


for _name in (
    *("__getitem__", "clone", "drop", "drop_nans", "drop_nulls", "filter", "head", "hstack", "join"),
    *("limit", "rechunk", "remove", "reverse", "sample", "slice", "sort", "tail", "unique", "with_row_index"),
):
    _carry(_name, _same_columns)
for _name in ("cast", "fill_nan", "fill_null", "select", "with_columns"):
    _carry(_name, _unchanged_columns)
_carry("rename", _renamed_columns)
