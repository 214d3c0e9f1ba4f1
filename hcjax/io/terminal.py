"""Plain-text tables for a terminal."""

from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """Escapes control characters, so that a name cannot move the cursor or break a row."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def format_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1
) -> str:
    """Aligns the first `text_columns` to the left, and the rest to the right."""
    from tabulate import tabulate

    body = (
        [f"{x:.4g}" if isinstance(x, float) else printable(str(x)) for x in row] for row in rows
    )
    sides = ["left" if column < text_columns else "right" for column in range(len(header))]
    # As a row of cells, the header gets no padding, which keeps wide tables within a screen.
    lines = tabulate([header, *body], colalign=sides, disable_numparse=True).split("\n")
    return "\n".join(lines[1:2] + lines[:1] + lines[2:-1])


def as_typed(value: float | str) -> str:
    """Shows a setting's value, which is a number or a word."""
    return value if isinstance(value, str) else f"{value:g}"
