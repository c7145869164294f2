"""SAS, Stata and SPSS files, through pyreadstat."""

import io
import re
import struct
from collections.abc import Callable
from typing import Any

import polars as pl

from surveyrc.data.labels import LabelledFrame, Metadata, Variable, labelled
from surveyrc.data.temporal import from_display_format
from surveyrc.data.values import plain_code
from surveyrc.errors import DataError
from surveyrc.formats.detection import Source, library_errors
from surveyrc.formats.sas_catalogue import catalogue_levels
from surveyrc.formats.text_encodings import byte_codec, decoded, in_fitting_encoding
from surveyrc.formats.transport_numbers import read_transport, rows_start

_READERS = {
    "sas7bdat": ("read_sas7bdat", "a SAS data set"),
    "xpt": ("read_xport", "a SAS transport file"),
    "dta": ("read_dta", "a Stata file"),
    "sav": ("read_sav", "an SPSS file"),
}
_TRANSPORT_RECORD = 80
_SAS_ENCODING_BYTE = 70
_SAS_UNSAID = (0, 28, 204)  # The default, ASCII and "any".
_SPSS_UNSAID = (0, 2, 3)  # Old releases wrote "ASCII" whatever the code page.
_OWN = "in the encoding that it declares"


def read_statistical(source: Source, kind: str) -> LabelledFrame:
    if kind == "xpt" and source.data.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError(f"{source.name} holds several data sets. Export each to a file of its own.")
    with library_errors(source.name, _READERS[kind][1], "Check that it is whole, or give its encoding."):
        return in_fitting_encoding(
            lambda codec: _read_as(codec, source, kind),
            _declared_encoding(source.data, kind),
            "utf-8" if kind == "xpt" else "cp1252",
            source,
        )


def _declared_encoding(data: bytes, kind: str) -> str | None:
    """Transport files, and Stata's before release 118, have none."""
    if kind == "sas7bdat":
        return None if data[_SAS_ENCODING_BYTE] in _SAS_UNSAID else _OWN
    if kind == "dta":
        release = re.search(rb"<release>(\d+)", data[:50])
        return _OWN if release and int(release[1]) >= 118 else None
    for order in "<>" if kind == "sav" else "":
        machine = data.find(struct.pack(f"{order}4i", 7, 3, 4, 8))
        if machine >= 0 and struct.unpack_from(f"{order}12i", data, machine)[-1] not in _SPSS_UNSAID:
            return _OWN
        if (named := data.find(struct.pack(f"{order}3i", 7, 20, 1))) >= 0:
            size = struct.unpack_from(f"{order}4i", data, named)[-1]
            return byte_codec(data[named + 16 : named + 16 + min(size, 50)].decode("latin-1"))
    return None


def _read_as(codec: str, source: Source, kind: str) -> LabelledFrame:
    """The library has names of its own for encodings. So it passes the bytes on, and Python decodes them."""
    import pyreadstat

    passes_bytes = codec not in (_OWN, "utf-8")

    def library(**part: Any) -> Any:
        return getattr(pyreadstat, _READERS[kind][0])(
            io.BytesIO(source.data),
            encoding="ISO-8859-1" if passes_bytes else None if codec == _OWN else "UTF-8",
            output_format="polars",
            disable_datetime_conversion=True,
            **part,
        )

    try:
        frame, about = read_transport(source.data, library) if kind == "xpt" else library()
    except pyreadstat.ReadstatError as error:
        if re.search("encoding|character set", str(error)):
            raise UnicodeDecodeError(codec, b"", 0, 0, str(error)) from error
        raise
    if _is_cut_short(source.data, kind, about):
        raise DataError(f"{source.name} stops before its end. Copy or fetch it again.")

    def text(cell: Any) -> Any:
        return decoded(cell.encode("latin-1"), codec) if passes_bytes and isinstance(cell, str) else cell

    notes: list[str] = []
    if kind == "sas7bdat":
        levels = catalogue_levels(source.path, about.variable_to_label, notes)
    else:
        levels = {
            name: {text(code): text(label) for code, label in labels.items()}
            for name, labels in about.variable_value_labels.items()
        }
    columns, variables = [], {}
    for name in frame.columns:
        values, stored = frame[name].alias(text(name)), about.readstat_variable_types[name]
        if stored == "string":
            # Stata's long strings have no width, and the library always takes them for UTF-8.
            if passes_bytes and about.variable_storage_width[name]:
                values = _respelt(values.cast(pl.String), text)
        else:
            values = from_display_format(values, about.original_variable_types.get(name) or "", kind, notes)
        # Stata's float has seven digits. Keeping the type lets a stored 24.9 equal 24.9 in a condition.
        columns.append(values.cast(pl.Float32) if stored == "float" and values.dtype.is_float() else values)
        variables[values.name] = Variable(
            text(about.column_names_to_labels.get(name)) or None, levels=_levels(levels.get(name, {}), values)
        )
    return labelled(pl.DataFrame(columns), Metadata(variables, notes=tuple(notes)))


def _respelt(values: pl.Series, text: Callable[[str], str]) -> pl.Series:
    # An escape shifts the ISO 2022 encodings out of ASCII.
    foreign = values.filter(values.str.contains(r"[^\x00-\x7f]|\x1b")).unique()
    return values.replace({cell: text(cell) for cell in foreign}) if len(foreign) else values


def _levels(labels: dict[Any, str], values: pl.Series) -> dict[Any, str]:
    """Without the labels of special missing values, whose codes are letters in a numeric column."""
    if values.dtype.is_temporal():
        return {}
    is_text = values.dtype == pl.String
    return {plain_code(code): label for code, label in labels.items() if isinstance(code, str) == is_text}


def _is_cut_short(data: bytes, kind: str, about: Any) -> bool:
    """The reader does not notice. A transport file has no row count, so a cut between rows cannot show."""
    if kind != "xpt":
        return data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data[-100:]
    left_over = (len(data) - rows_start(data)) % max(sum(about.variable_storage_width.values()), 1)
    return bool(len(data) % _TRANSPORT_RECORD or data[len(data) - left_over :].strip(b" \0"))
