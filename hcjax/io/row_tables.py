"""Results as plain rows."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hcjax.io.terminal import format_table
from hcjax.io.tidy_files import check_table_file, write_table


class Table(list[dict[str, Any]]):
    """A list of flat dicts, which `pandas.DataFrame` takes as it is. It prints as a table.

    A column `NAME_margin` is the half-width of the 95% confidence interval of `NAME`.
    """

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Writes it atomically, after a first column `format`, which is 1.

        Args:
          path: A `.csv` or `.parquet` file.
          overwrite: Replace a file that exists.
        """
        check_table_file(Path(path), overwrite)
        names = dict.fromkeys(name for row in self for name in row)
        write_table(Path(path), {name: [row.get(name) for row in self] for name in names})

    def __str__(self) -> str:
        names = [name for name in (self[0] if self else ()) if not name.endswith("_margin")]
        return format_table(names, ([_cell(row, name) for name in names] for row in self))


def _cell(row: Mapping[str, Any], name: str) -> object:
    value, margin = row.get(name), row.get(f"{name}_margin", float("nan"))
    if value != value:
        return "-"
    return f"{value:.4g} ± {margin:.2g}" if margin == margin else value
