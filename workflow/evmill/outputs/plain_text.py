"""Writes users' names and classes safely into CSV files and lists of lines."""

from collections.abc import Iterable

import pandas as pd

_FORMULA_START = r"^(?=[=+\-@\t\r])"


def as_csv(table: pd.DataFrame) -> bytes:
    """Gives a table as CSV. A text that a spreadsheet would run as a formula gets an apostrophe before it."""
    text_columns = table.select_dtypes(["object", "string"]).columns
    safe = table.assign(**{name: _without_formulas(table[name]) for name in text_columns})
    safe.columns = _without_formulas(pd.Series(safe.columns))
    text: str = safe.to_csv(index=False, lineterminator="\n")
    return text.encode()


def as_lines(values: Iterable[object]) -> str:
    """Gives one line for each value. A line break within one becomes a space, so that the others keep their numbers."""
    lines = (" ".join(str(value).splitlines()) for value in values)
    return "".join(f"{line}\n" for line in lines)


def with_underscores(name: str) -> str:
    """Makes a name fit for a folder, by putting an underscore in the place of all but letters and digits."""
    return "".join(character if character.isalnum() else "_" for character in name)


def _without_formulas(texts: pd.Series) -> pd.Series:
    return texts.replace(_FORMULA_START, "'", regex=True)
