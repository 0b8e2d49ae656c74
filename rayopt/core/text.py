"""Text for people: short numbers, and users' words kept as words."""

from os import PathLike

#: What a line of a summary or a cell of a table may hold.
Cell = str | float | PathLike[str] | None


def number(value: Cell) -> str:
    """Counts in full, other numbers to six digits, and anything else as it is."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    in_full = abs(value) < 1e15 and (value % 1 == 0 or abs(value) > 1e5)
    return f"{value:,.0f}" if in_full else f"{value:.6g}"


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        try:
            float(text)
        except ValueError:
            return f"'{text}"
    return text
