"""A SAS transport file's numbers, decoded by the column. pyreadstat makes a Python object of each cell."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

_RECORD = 80
_VERSION_5 = b"HEADER RECORD*******LIBRARY"
_ROWS_FOLLOW = b"HEADER RECORD*******OBS"
_FRACTION = 2**56 - 1
_MISSING = np.isin(np.arange(256), list(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ"))


def rows_start(data: bytes) -> int:
    return data.find(_ROWS_FOLLOW) + _RECORD


def read_transport(data: bytes, library: Callable[..., tuple[pl.DataFrame, Any]]) -> tuple[pl.DataFrame, Any]:
    """What `library` gives. It still reads the description, the text, and any file that is unusual."""
    if not data.startswith(_VERSION_5):  # Version 8 may state its number of rows, whatever follows them.
        return library()
    about = library(metadataonly=True)[1]
    widths, start = about.variable_storage_width, rows_start(data)
    texts = [name for name in widths if about.readstat_variable_types[name] == "string"]
    sized = all(2 < width <= 8 for name, width in widths.items() if name not in texts)
    renamed = any("_duplicated" in name for name in widths)
    if renamed or not sized or len(texts) == len(widths) or start % _RECORD or start >= len(data):
        return library()
    # Blanks fill the last record, and may be as long as a row.
    length = sum(widths.values())
    count = min((len(data) - start) // length, -((start - len(data.rstrip(b" "))) // length))
    if count < 1:
        return library()
    cells = np.frombuffer(data, np.uint8, count * length, start).reshape(count, length)
    worded = library(usecols=texts)[0] if texts else pl.DataFrame()
    columns = []
    for (name, width), end in zip(widths.items(), np.cumsum(list(widths.values())), strict=True):
        values = worded[name] if name in texts else _numbers(cells[:, end - width : end])
        if values is None or len(values) != count:
            return library()
        columns.append(values.alias(name))
    return pl.DataFrame(columns), about


def _numbers(cells: NDArray[np.uint8]) -> pl.Series | None:
    """IBM's format: a sign, a power of 16 in seven bits, and a fraction. None if one is irregular."""
    if cells.shape[1] < 8:
        cells = np.pad(cells, ((0, 0), (0, 8 - cells.shape[1])))
    bits = cells.view(">i8")[:, 0].astype(np.int64)
    first, fraction = bits >> 56 & 255, bits & _FRACTION
    missing, digit = _MISSING[first] & (fraction == 0), fraction >> 52
    if not (missing | (bits == 0) | ((digit > 0) & (first & 127 < 127))).all():
        return None
    spare = (digit > 1).astype(np.int64) + (digit > 3) + (digit > 7)  # bits that a double cannot hold
    values = np.ldexp(fraction >> spare, (4 * (first & 127) - 4 * 64 - 56 + spare).astype(np.int32))
    return pl.Series(np.where(missing, np.nan, np.where(bits < 0, -values, values)), nan_to_null=True)
