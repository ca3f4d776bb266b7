"""Tables of encoded images."""

import pyarrow.parquet as pq
import pytest

from evmill.artifacts.storage.tables import ImageTable, ImageTableWriter


@pytest.mark.parametrize(("count", "groups"), [(0, 0), (100, 100), (10_001, 2001)])
def test_a_long_table_has_few_groups_and_gives_each_row(count, groups, tmp_path):
    with ImageTableWriter(path := tmp_path / "a.parquet", ["frame"], ["image"], count) as out:
        for row in range(count):
            out.add(row, b"%d" % row)
    assert pq.read_metadata(path).num_row_groups == groups
    rows = range(count - 1, -1, -7)
    assert list(ImageTable(path).cells("image", rows)) == [b"%d" % row for row in rows]
