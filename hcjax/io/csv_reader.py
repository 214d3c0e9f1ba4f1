"""Reads CSV as spreadsheets save it: any usual separator, decimal commas, empty rows."""

import collections
import csv
import functools
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from hcjax.core.errors import InputError
from hcjax.io.decoding import read_text
from hcjax.io.spellings import could_be_thousands, has_decimal_comma, to_number

MAX_LINE_LENGTH = 2**20

_QUOTED = re.compile(r'"[^"]*"')
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_SAMPLE_LINES = 50


class Table:
    """A delimited text file. Finding its header, if it has one, is left to the caller.

    Say that it `has_names` if its cells may hold spaces and punctuation.
    """

    def __init__(self, path: Path | str, text: str | None = None, has_names: bool = False) -> None:
        self.path = path
        self._text = read_text(Path(path)) if text is None else text
        hint = _SEPARATOR_HINT.match(self._text)
        self._start = hint.end() if hint else 0
        find = self._most_regular_separator if has_names else self._find_separator
        self._separator = hint[1] if hint and hint[1] != '"' else find()

    def rows(self, comments: bool = False) -> Iterator[tuple[int, list[str]]]:
        """Yields the line number and trimmed cells of each filled row, and any `# ` `comments`."""
        reader = csv.reader(
            self._lines(comments), delimiter=self._separator, skipinitialspace=True, strict=True
        )
        skipped = 1 if self._start else 0
        try:
            for row in reader:
                cells = [cell.strip() for cell in row]
                if any(cells):
                    yield reader.line_num + skipped, cells
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {reader.line_num + skipped}: not CSV ({error}). "
                "Look for a stray quotation mark on or above that line."
            ) from None

    def number(self, cell: str) -> float:
        """Reads a cell by the file's decimal mark. A ValueError says what is wrong."""
        if "," not in cell and cell[-4:-3] != ".":
            return to_number(cell)
        doubtful = could_be_thousands(cell, ",") or could_be_thousands(cell, ".")
        return to_number(cell, doubtful and self._decimal_comma)

    @functools.cached_property
    def _decimal_comma(self) -> bool:
        if "," not in self._text or (self._separator == "," and '"' not in self._text):
            return False
        commas = points = False
        for _, cells in self.rows():
            for cell in cells:
                if has_decimal_comma(cell):
                    if not could_be_thousands(cell, ","):
                        return True
                    commas = True
                points = points or re.fullmatch(r"[+-]?\d*\.\d+", cell) is not None
        return commas and not points and self._separator == ";"

    def _lines(self, comments: bool = False) -> Iterator[str]:
        start = self._start
        while start < len(self._text):
            end = self._text.find("\n", start) + 1 or len(self._text)
            if end - start > MAX_LINE_LENGTH:
                raise InputError(
                    f"{self.path}: a line is over the limit of {MAX_LINE_LENGTH:,} characters."
                )
            line = self._text[start:end]
            yield "\n" if line.startswith("# ") and not comments else line
            start = end

    def _most_regular_separator(self) -> str:
        """Takes the one that is in the most lines, then as often in each, then most often."""
        sample = [_QUOTED.sub("", x) for x in itertools.islice(self._lines(True), _SAMPLE_LINES)]

        def regularity(separator: str) -> tuple[int, ...]:
            counts = collections.Counter(filter(None, (x.count(separator) for x in sample)))
            return counts.total(), *max(((n, k) for k, n in counts.items()), default=(0, 0))

        return max(";\t|,", key=regularity)

    def _find_separator(self) -> str:
        """Goes by the rows that hold digits, since a title may hold any punctuation."""
        filled = (line for line in self._lines() if re.search(r"\d", line))
        sample = [_QUOTED.sub("0", line) for line in itertools.islice(filled, _SAMPLE_LINES)]
        sample = sample[len(sample) // 2 :] or [self._text[:MAX_LINE_LENGTH]]
        # A comma comes late, since it may be the decimal mark.
        for separator in ";\t|":
            if 2 * sum(separator in line.strip() for line in sample) > len(sample):
                return separator
        if not any(re.search(r",\s|\s,", line) for line in sample) and all(
            " " in line.strip() and not re.search(r",\S*,", line) for line in sample
        ):
            return " "
        return ","
