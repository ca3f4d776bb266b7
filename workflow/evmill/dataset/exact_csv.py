"""Reads a CSV file so that each float comes back exactly as it was written.

By default, the older versions of pandas get the last digit of some floats wrong, and the newer ones warn about the
option that prevents this. pyarrow's parser is exact, but it takes some texts for dates or for hexadecimal numbers.
So pandas decides each column's type, and pyarrow reads the columns of floats again.
"""

from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.csv

_MISSING = [*pyarrow.csv.ConvertOptions().null_values, "None", "<NA>"]
"""The cells that pandas takes for missing values: those that pyarrow does, and two more."""


def read_exact_csv(file: IO[bytes]) -> pd.DataFrame:
    """Reads a table with a header of distinct names from a seekable file."""
    table = pd.read_csv(file)
    float_names = list(table.select_dtypes("float").columns)
    if not float_names:
        return table

    file.seek(0)
    floats = pyarrow.csv.read_csv(
        file,
        read_options=pyarrow.csv.ReadOptions(use_threads=False),
        parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
        convert_options=pyarrow.csv.ConvertOptions(
            include_columns=float_names,
            column_types=dict.fromkeys(float_names, pa.float64()),
            null_values=_MISSING,
        ),
    )
    for name in float_names:
        table[name] = floats[name].to_numpy()
    return table
