import bz2

import lz4.frame
import pytest

from evmill.inputs.containers.compression import decompress
from evmill.inputs.containers.streams import Stream, companions


@pytest.mark.parametrize(("method", "compress"), [("lz4", lz4.frame.compress), ("bz2", bz2.compress)])
def test_a_cut_packet_is_said_to_end_early(method, compress):
    data = bytes(range(256)) * 100
    assert decompress(compress(data), method) == data
    with pytest.raises(ValueError, match="ends early"):
        decompress(compress(data)[:-20], method)


def test_a_camera_without_an_imu_does_not_get_that_of_the_other_camera():
    left = Stream("/left/events", "events")
    right = Stream("/right/events", "events")
    imu = Stream("/right/imu", "imu")
    assert companions([left, right, imu], left) == []
    assert companions([left, right, imu], right) == [imu]
