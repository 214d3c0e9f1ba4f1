"""Plain-text tables for a terminal."""

from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """Escapes control characters, so that a name cannot move the cursor or break a row."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def format_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1
) -> str:
    """Aligns the first `text_columns` to the left, and the rest to the right."""
    cells = [list(header)] + [
        [f"{cell:.4g}" if isinstance(cell, float) else printable(str(cell)) for cell in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.ljust(width) if column < text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def as_typed(value: float | str) -> str:
    """Shows a setting's value, which is a number or a word."""
    return value if isinstance(value, str) else f"{value:g}"
