"""Reads CSV as spreadsheets save it, with any usual separator and either decimal mark."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from hcjax.core.errors import InputError
from hcjax.io.spellings import number_reader

MAX_LINE_LENGTH = 2**20

_SAMPLE_LINES = 50


class CsvText:
    """A delimited text. Finding its header, if it has one, is left to the caller.

    Attributes:
      source: What messages call it.
      separator: The character between its cells.
      number: Reads a cell by the file's decimal mark. A ValueError says what is wrong.
    """

    def __init__(self, source: Path | str, text: str) -> None:
        hint = re.match(r'"?sep=([^"])"?(?=\n)', text, re.IGNORECASE)
        self.source, self._text = source, text[hint.end() :] if hint else text
        self.separator = hint[1] if hint else self._most_regular_separator()
        # Only a program that writes decimal points puts bare commas or spaces between cells.
        has_points = self.separator in ", " and self.separator in text
        may_have_commas = '"' in text if self.separator == "," else "," in text
        cells = (cell for _, row in self.rows() for cell in row)
        self.number = number_reader(cells if may_have_commas or not has_points else (), has_points)

    def rows(self, comments: bool = False) -> Iterator[tuple[int, list[str]]]:
        """Yields the line number and trimmed cells of each filled row, and any `# ` `comments`."""
        reader = csv.reader(
            self._lines(comments), delimiter=self.separator, skipinitialspace=True, strict=True
        )
        try:
            for row in reader:
                if any(cells := [cell.strip() for cell in row]):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(
                f"{self.source}, line {reader.line_num}: not CSV ({error}). "
                "Look for a stray quotation mark on or above that line."
            ) from None

    def _lines(self, comments: bool) -> Iterator[str]:
        for line in re.finditer(r".*\n?", self._text):
            if line.end() - line.start() > MAX_LINE_LENGTH:
                raise InputError(
                    f"{self.source}: a line is over the limit of {MAX_LINE_LENGTH:,} characters."
                )
            yield "\n" if line[0].startswith("# ") and not comments else line[0]

    def _most_regular_separator(self) -> str:
        """Returns the mark that most lines hold equally often. Titles mislead `csv.Sniffer`."""
        lines = collections.Counter[tuple[str, int]]()
        for line in itertools.islice(filter(str.strip, self._lines(False)), _SAMPLE_LINES):
            line = re.sub(r'"[^"]*"', "0", line)
            if re.search(r"\d +[-+.]?\d", line) and not re.search(r"[;\t|]|\D,|,\D|,\d*,", line):
                lines[" ", len(line.split())] += 1
            else:
                inside = line.strip(";\t| \n")
                lines.update((mark, line.count(mark)) for mark in ";\t|," if mark in inside)
        # A comma loses a tie, since it may be the decimal mark.
        return max(lines, key=lambda x: (lines[x], x[0] != ",", x[1]), default=(",", 0))[0]
