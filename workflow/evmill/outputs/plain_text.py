"""Users' names and classes in CSV files and in lists of lines."""

from collections.abc import Iterable

import pandas as pd

_FORMULA_START = r"^(?=[=+\-@\t\r])"


def as_csv(table: pd.DataFrame, header: bool = True) -> bytes:
    """Writes a table. A text that a spreadsheet would run as a formula gets an apostrophe before it."""
    texts = table.select_dtypes(["object", "string"]).columns
    safe = table.assign(**{name: table[name].replace(_FORMULA_START, "'", regex=True) for name in texts})
    safe.columns = pd.Series(safe.columns).replace(_FORMULA_START, "'", regex=True)
    return str(safe.to_csv(index=False, header=header, lineterminator="\n")).encode()


def as_lines(values: Iterable[object]) -> str:
    """Gives one line for each value. A line break within one becomes a space, so that the others keep their numbers."""
    return "".join(" ".join(str(value).splitlines()) + "\n" for value in values)
