"""Wrong clocks, mirrors, turned cameras and rolling shutters, through whole builds."""

import json
from dataclasses import replace

import numpy as np
import pytest

from evmill.geometry.orientation import Orientation
from evmill.outputs.report.statistics import measure
from support.faulty_rigs import agreement, with_events_turned
from support.recordings import panning, two_real_cameras
from support.team import Clone

pytestmark = pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")
PLAIN = {"exports": [], "labels": {"detector": "none"}, "splits": {"by": "sequence"}}
IDENTITY = {"calibration": "identity"}
SIDEWAYS, MIRROR = Orientation("horizontal", 90), Orientation("horizontal")
VIEWS, TRUE_US = {}, {}


def frames_turned(recording, orientation):
    return replace(recording, frames=[orientation.apply(frame) for frame in recording.frames])


def pan(name, **options):
    """Each has a texture of its own, since a recording may not be there twice."""
    recording, VIEWS[name] = panning(len(VIEWS), frames=16, **options)
    TRUE_US[name] = recording.t_us
    return recording


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Clone.create(tmp_path_factory.mktemp("mountings") / "project", **PLAIN)
    project.set(event_images={"windows_ms": [20]})

    def save(name, change=lambda own: own, pan_options=(), **settings):
        change(pan(name, **dict(pan_options))).save(project.raw / name, **settings)

    def early(own):
        return replace(own, t_us=own.t_us - 40_000)

    save("early", early)
    save("stated", early, sync={"offset_us": 0}, **IDENTITY)
    save("overruled", early, sync="shared", accept=["clock"], **IDENTITY)
    save("slip", lambda own: replace(own, t_us=own.t_us + 40_000 * (np.arange(16) > 8)), **IDENTITY)
    save("sideways", lambda own: with_events_turned(own, SIDEWAYS))
    save("unstated", lambda own: with_events_turned(own, MIRROR), **IDENTITY)
    save("splitter", lambda own: frames_turned(own, MIRROR), frames={"flip": "horizontal"}, **IDENTITY)
    save("overruling", lambda own: frames_turned(own, MIRROR), events={"size": [128, 96], "time_unit": "us", "turn": 0})
    half = Orientation(turn=180)
    save("hanging", lambda own: with_events_turned(frames_turned(own, half), half), frames={"turn": 180}, **IDENTITY)
    save("rolling", pan_options={"readout_us": 30_000})
    save("readout", pan_options={"readout_us": 30_000, "steady": True}, frames={"readout_us": 30_000}, **IDENTITY)
    box = {"category_id": 1, "track_id": 1, "bbox": [50, 80, 20, 10]}
    coco = {"images": [{"id": 5, "file_name": "5.jpg"}], "categories": [{"id": 1, "name": "car"}]}
    (project.raw / "readout/labels.json").write_text(json.dumps(coco | {"annotations": [box | {"image_id": 5}]}))
    project.describe("readout", labels={"path": "labels.json", "view": "frame"})
    project.build(ok=False)
    return project


@pytest.mark.parametrize(
    "name", ["early", "slip", "sideways", "splitter", "overruling", "hanging", "rolling", "readout"]
)
def test_each_sample_shows_its_instant_the_right_way_round(built, name):
    sequence = built.open().sequence(name)
    assert len(sequence) >= 13 and (sequence.frames["t_us"] == TRUE_US[name][sequence.frames["frame"]]).all()
    for sample in (sequence[2], sequence[-2]):
        true = VIEWS[name](sample.t_us / 1e6)
        half_pixel = np.abs(np.diff(true, axis=1)).mean() / 2
        assert np.abs(sample.rgb[..., 0] - true)[sequence.mask].mean() < half_pixel
    assert agreement(built, name) > 0.9 and sequence.mask.mean() > 0.8
    assert sequence.windows(20)[3].shape == (96, 128)


def test_a_stated_clock_that_is_wrong_stops_and_names_the_offset(built):
    assert sorted(built.open().missing) == ["stated", "unstated"]
    assert "`sync: {method: shared, offset_us: 40000}`" in built.open().missing["stated"]


def test_a_mirror_that_the_calibration_lacks_is_named(built):
    assert "once the events are flipped horizontally" in built.open().missing["unstated"]


def test_a_box_moves_with_its_rows(built):
    """Row 84.5 is taken 11.7 ms late, when the scene has gone 3.5 px to the left."""
    (box,) = built.open().sequence("readout").boxes.itertuples()
    assert (box.x, box.frame_x) == (pytest.approx(49.5 + 3.5, abs=0.3), 49.5)


def test_each_rigs_errors_are_told_with_those_that_were_accepted(built):
    sentences = measure(built.open()).rig_errors
    assert sentences["early"].startswith("Events and frames lie within 0.")
    assert "their clocks agree to 1." in sentences["early"] and "their clocks agree to 41." in sentences["overruled"]


@pytest.mark.long
def test_a_real_clock_that_is_a_frame_off_can_also_be_estimated(project):
    recording = two_real_cameras("ef-hsergb-balloon")
    replace(recording, t_us=recording.t_us - 6671).save(project.raw / "s", sync="estimate", **IDENTITY)
    project.build("evmill", "build", "--until", "triplets")
    assert agreement(project, "s") > 0.6
