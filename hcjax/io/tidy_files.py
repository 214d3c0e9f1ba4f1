"""Writes tables as CSV or Parquet, in which no name can run as a spreadsheet's formula."""

import csv
import importlib.util
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from hcjax.core.errors import InputError, how_to_install
from hcjax.io import storage

FORMAT = 1
_FORMULA_STARTS = tuple("=+-@\t\r\uff1d\uff0b\uff0d\uff20")

Columns = Mapping[str, Sequence[object]]


def as_text(name: str) -> str:
    """Puts an apostrophe before what a spreadsheet would evaluate, or before another."""
    return f"'{name}" if name.lstrip(" ").startswith((*_FORMULA_STARTS, "'")) else name


def marked_for_excel(text: str) -> str:
    """Prefixes non-ASCII text with a byte-order mark, which Excel needs to read accents."""
    return text if text.isascii() else f"\ufeff{text}"


def check_table_file(path: Path, overwrite: bool) -> None:
    """Raises unless a table can be written here. Call it before long work."""
    if (suffix := path.suffix.lower()) not in (".csv", ".parquet") or path.is_dir():
        raise InputError(f"{path}: a table needs a file whose name ends in .csv or .parquet.")
    if suffix == ".parquet" and not importlib.util.find_spec("pyarrow"):
        raise InputError(f"{path}: Parquet needs PyArrow: {how_to_install('tables')}.")
    storage.refuse_overwrite(path, overwrite)


def write_table(path: Path, columns: Columns) -> None:
    """Writes the kind of file that its name says, with the version in a first column."""
    columns = {"format": [FORMAT] * len(next(iter(columns.values()), ())), **columns}
    if path.suffix.lower() == ".csv":
        write_csv(path, columns)
        return
    import pyarrow.parquet

    with storage.atomic_path(path) as scratch:
        pyarrow.parquet.write_table(pyarrow.table(columns), scratch)


def write_csv(path: Path, columns: Columns) -> None:
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(map(_to_cell, columns))
    writer.writerows(map(_to_cell, row) for row in zip(*columns.values(), strict=True))
    storage.write_text(path, marked_for_excel(output.getvalue()))


def _to_cell(value: object) -> object:
    # Where a spreadsheet splits at semicolons, what follows one starts a cell too.
    return ";".join(map(as_text, value.split(";"))) if isinstance(value, str) else value
