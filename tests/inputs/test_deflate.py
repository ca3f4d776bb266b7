import zlib

import numpy as np
import pytest
from isal import isal_zlib

from evmill.inputs.containers.deflate import deflated


@pytest.mark.parametrize("length", [0, 1, 7, 8, 9, 25, 100_000])
def test_zlib_reads_it(length):
    data = np.random.default_rng(length).integers(0, 5, length, np.uint8)
    assert zlib.decompress(deflated(data.data)) == data.tobytes()


def test_the_bytes_do_not_depend_on_where_the_stream_lies_in_memory():
    """ISA-L by itself gives other bytes for these data at about one address in 500."""
    rng = np.random.default_rng(0)
    data = (rng.integers(0, 8, 400_000) * (rng.random(400_000) < 0.3)).astype(np.uint8)
    in_the_way, found = [], set()
    for _ in range(2500):
        found.add(deflated(data.data))
        in_the_way.append(isal_zlib.compressobj(1))
    assert len(found) == 1
