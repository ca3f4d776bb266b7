"""Real recordings against the values that independent readers give."""

import evt3
import numpy as np
import pytest

import evmill
from evmill.errors import EvmillError, Notes
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventOptions
from evmill.inputs.frames.frame_files import FrameOptions, list_frames
from support.shared import real

pytestmark = pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")

# The size that the file states, then count, first and last time, sums of x and y, and positive events.
REFERENCE = {
    "ef-davis346-road/sample.aedat4": ((346, 260), 6676, 1589163147368868, 1589163147538809, 721626, 1424056, 3563),
    "ef-davis346-robot/davis.aedat4": (
        (346, 260),
        117667,
        1633953690975950,
        1633953691105949,
        17676033,
        10498046,
        72363,
    ),
    "ef-davis240-slider/events_chunk.txt": (None, 50000, 3811, 174156, 5741863, 5095686, 21147),
    "ev-prophesee/evt2_sample.raw": ((640, 480), 539481, 1317888, 1367888, 171811022, 110162026, 367855),
    "ev-prophesee/evt3_sample.raw": ((1280, 720), 219596, 11718656, 11727457, 159113225, 85638051, 115532),
    "ev-prophesee/sample_ncars.dat": (None, 2009, 0, 99952, 93457, 40463, 1350),
    "ev-ros/test_events_1.bag": ((640, 480), 343474, 7139845, 9218023, 116731888, 80879209, 125183),
    "ev-ros/test_events_1": ((640, 480), 343474, 7139845, 9218023, 116731888, 80879209, 125183),
    "ev-ros/test_data_libcaer_rollover": ((640, 480), 334331, None, None, 111651612, 82801007, 181908),
    "ev-ros/test_events_2": ((346, 260), 571266, None, None, None, None, 211043),
    "ev-aedat2/IMU_rotDisk.aedat": ((240, 180), 374296, 341678, 3508437, None, None, None),
    "ev-aedat2/neal_walking.aedat": ((128, 128), 70304, 135707767, 144951371, None, None, None),
    "ev-pedro-labelled/numpy/val/frame0000009.npy": (
        None,
        17043,
        1672932747906204,
        1672932747946204,
        3310743,
        2383726,
        7144,
    ),
}


def read_all(path, **options):
    return np.concatenate(list(evmill.read_events(path, **options)))


def opened(name):
    source = EventFile(real(name), EventOptions())
    list(source)
    return source


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_values(name):
    events = read_all(real(name))
    found = opened(name).size, len(events), *events["t"][[0, -1]], *(events[key].sum() for key in "xyp")
    stated = [(ours, theirs) for ours, theirs in zip(found, REFERENCE[name], strict=True) if theirs is not None]
    assert [ours for ours, _ in stated] == [theirs for _, theirs in stated]
    assert found[0] == REFERENCE[name][0], "a size must never be guessed"
    assert 0 <= np.diff(events["t"]).min() <= np.diff(events["t"]).max() < 20_000
    assert np.array_equal(read_all(real(name), chunk_events=4099), events)


def test_evt3_times_equal_the_reference_decoder():
    path = real("ev-prophesee/evt3_sample.raw")
    assert np.array_equal(read_all(path)["t"], evt3.decode_file(str(path)).timestamp)


def test_triggers_share_the_event_clock():
    triggers = np.concatenate(opened("ev-ros/test_events_1.bag").found.triggers)
    assert len(triggers) == 4157
    assert np.median(np.diff(triggers["t_us"])) == 500
    assert abs(triggers["t_us"][0] - 7139845) <= 500


def test_aedat4_frames_are_timed_by_their_exposure_and_the_imu_is_in_si_units():
    name = "ef-davis346-road/sample.aedat4"
    frames = list_frames(real(name), FrameOptions(), Notes())
    assert frames.t_us.tolist() == [1589163147365215 + 40_000 * i for i in range(4)]
    assert frames.exposure_us.tolist() == [500] * 4
    imu = opened(name).found.imu[0]
    assert np.hypot(imu["ay_m_s2"], imu["az_m_s2"]).mean() == pytest.approx(9.81, abs=0.4)


@pytest.mark.parametrize(
    "name", ["ef-davis346-robot/davis.aedat4", "ev-prophesee/evt2_sample.raw", "ev-aedat2/neal_walking.aedat"]
)
def test_a_cut_file_is_refused_unless_its_good_part_is_asked_for(name, tmp_path):
    data, whole = real(name).read_bytes(), read_all(real(name))
    (tmp_path / "cut").write_bytes(data[: len(data) // 16 * 8 + 1 + (len(data) % 8)])
    with pytest.raises(EvmillError, match=r"cut or damaged after [\d,]+ good events.*keep_good_part"):
        read_all(tmp_path / "cut")
    with pytest.warns(evmill.EvmillWarning, match="good part is kept"):
        part = read_all(tmp_path / "cut", keep_good_part=True)
    assert 0.3 * len(whole) < len(part) < 0.7 * len(whole)
    assert np.array_equal(part, whole[: len(part)])
