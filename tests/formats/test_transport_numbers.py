"""The column-wise decoder against pyreadstat's own reading of the same bytes."""

import io

import numpy as np
import polars as pl
import pyreadstat
import pytest
from data_cohort import FIXTURES
from hypothesis import given
from hypothesis import strategies as st

from surveyrc.formats.transport_numbers import read_transport, rows_start


def both(data):
    """The two frames, and whether the library had to read the whole file."""
    calls = []

    def library(**part):
        calls.append(part)
        return pyreadstat.read_xport(
            io.BytesIO(data), output_format="polars", disable_datetime_conversion=True, **part
        )

    ours = read_transport(data, library)[0]
    return ours, {} in calls, library()[0]


def written(frame, folder, version=5):
    pyreadstat.write_xport(frame, folder / "a.xpt", file_format_version=version)
    return (folder / "a.xpt").read_bytes()


def with_rows(data, rows):
    return data[: rows_start(data)] + rows + b" " * (-len(rows) % 80)


@pytest.fixture(scope="module")
def one_column(tmp_path_factory):
    return written(pl.DataFrame({"x": [1.0]}), tmp_path_factory.mktemp("xpt"))


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("rows", [1, 3, 200])
def test_numbers_of_every_size_beside_text(tmp_path, version, rows):
    stream = np.random.default_rng(rows)
    values = stream.normal(size=rows) * 10.0 ** stream.integers(-70, 70, rows)
    frame = pl.DataFrame({"x": values, "word": stream.choice(["a", "", "b c"], rows), "n": np.arange(rows)})
    frame = frame.with_columns(gaps=pl.when(pl.col("n") % 3 == 0).then("x"))
    ours, left_to_library, theirs = both(written(frame, tmp_path, version))
    assert left_to_library == (version == 8)
    assert ours.equals(theirs)
    assert ours["x"].to_list() == values.tolist()


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("more", [0, 80])
def test_padding_with_zeros_adds_no_row_that_the_library_would_not(tmp_path, version, more):
    data = written(pl.DataFrame({"x": [1.0, 2.0, 3.0]}), tmp_path, version)
    ours, _, theirs = both(data[: rows_start(data) + 24].ljust(len(data) + more, b"\0"))
    assert ours.equals(theirs)


def test_a_file_from_r():
    ours, left_to_library, theirs = both((FIXTURES / "cohort.xpt").read_bytes())
    assert not left_to_library
    assert ours.equals(theirs)


@pytest.mark.parametrize("width", [3, 4, 7])
def test_numbers_stored_in_fewer_bytes(one_column, width):
    length = one_column.index(b"NAMESTR") + 60 + 4  # the first variable's
    header = one_column[:length] + width.to_bytes(2) + one_column[length + 2 :]
    cells = [b"\x41\x18", b".", b"A", b"\xc2\x64", b""]
    ours, left_to_library, theirs = both(with_rows(header, b"".join(c.ljust(width, b"\0") for c in cells)))
    assert not left_to_library
    assert ours["x"].to_list() == theirs["x"].to_list() == [1.5, None, None, -100, 0]


CELLS = st.binary(min_size=8, max_size=8) | st.binary(max_size=2).map(lambda start: start.ljust(8, b"\0"))


@given(st.lists(CELLS | st.just(b" " * 8), min_size=1, max_size=3))
def test_any_bytes_read_as_the_library_reads_them(one_column, cells):
    ours, _, theirs = both(with_rows(one_column, b"".join(cells)))
    assert ours.equals(theirs)
