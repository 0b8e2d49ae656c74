"""Keeping users' text as text in files that spreadsheets open."""


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        try:
            float(text)
        except ValueError:
            return f"'{text}"
    return text
