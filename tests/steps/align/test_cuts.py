"""`trim`, `mask`, a rig's time offset and a stereo rig's shared instants, on the tiny square."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from evmill.artifacts.images import EventImages
from evmill.config.calibration import Mask, Trim
from support.project import Project
from support.tiny import save_tiny, tiny

pytestmark = pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("cuts") / "project",
        exports=[],
        labels={"detector": "none"},
        event_images={"windows_ms": [30]},
    )
    raw, mask = project.raw, {"frames": [[0, 100, 192, 28]], "events": "hide.png"}
    first = save_tiny(raw / "cut", 0, rig="mast", trim={"start_s": 0.1, "end_s": 0.35}, mask=mask)
    picture = np.full((64, 96), 255, np.uint8)
    picture[:26] = 0
    cv2.imwrite(str(raw / "cut/hide.png"), picture)
    stated = {"event_H_frame": first.event_H_frame.tolist()}
    (raw / "cut/calibration.yaml").write_text(yaml.safe_dump(stated | {"time_offset_us": 15_000}))
    np.savetxt(raw / "cut/frames.txt", first.t_us - 15_000, fmt="%d")
    replace(tiny(1), t_us=first.t_us - 15_000).save(raw / "second", rig="mast")
    right = {"events": {"path": "right.npy", "size": [96, 64], "time_unit": "us"}}
    right["frames"] = {"path": "frames", "timestamps": "frames.txt", "time_unit": "us"}
    events = save_tiny(raw / "stereo", 2, events=right["events"] | {"path": "events.npy"}, right=right).events
    np.save(raw / "stereo/right.npy", events[events.t >= 110_000].records())
    (raw / "stereo/calibration.yaml").write_text(yaml.safe_dump(stated | {"right": stated}))
    save_tiny(raw / "too-late", 3, trim={"start_s": 5})
    save_tiny(raw / "outside", 4, mask={"frames": [[200, 0, 10, 10]]})
    replace(tiny(5), size=(100, 64)).save(raw / "wider", rig="mast")
    replace(tiny(6), t_us=first.t_us - 15_000).save(raw / "upside-down", rig="mast", frames={"turn": 180})
    project.build(ok=False)
    return project


def test_a_trim_keeps_the_raw_frame_numbers(built):
    sequence = built.open().sequence("cut")
    assert [(sample.frame, sample.t_us) for sample in sequence] == [(n, 20_000 + 40_000 * n) for n in range(3, 9)]


def test_event_images_keep_within_the_trim(built):
    table, first_us = EventImages(built.built / "event_images/cut").images(30).open(), tiny(0).events.t[0]
    first_kept_us = tiny(0).events.between(first_us + 100_000, 2**62).t[0]
    assert [t_us - first_kept_us for t_us in table.cells("start_us")] == list(range(0, 220_000, 30_000))


def test_masked_pixels_are_false_and_show_nothing(built):
    sequence = built.open().sequence("cut")
    assert np.flatnonzero(sequence.mask.all(axis=1)).tolist() == list(range(26, 50))
    assert not sequence.mask[:26].any()
    assert not sequence.mask[50:].any()
    assert sequence[0].rgb[56:].max() < 5
    assert np.unique(np.nonzero(sequence[0].event_image != 128)[0]).tolist() == list(range(26, 32))


def test_a_rigs_time_offset_holds_for_all_of_its_sequences(built):
    assert built.open().sequence("second")[0].t_us == 20_000


def test_cameras_that_cannot_be_the_rigs_are_refused(built):
    assert "its events are 100x64, but its rig's are 96x64" in built.open().missing["wider"]
    assert "its frames have another `flip` or `turn` than those of cut" in built.open().missing["upside-down"]


def test_both_sides_keep_the_instants_that_both_cover(built):
    sequence = built.open().sequence("stereo")
    assert [sample.frame for sample in sequence] == [sample.frame for sample in sequence.right] == list(range(3, 12))


def test_a_coaxial_rig_is_left_alone(built):
    assert "parallax" not in built.printed.replace("] parallax", "")
    assert not list((built.built / "parallax").rglob("fields.parquet"))


def test_cuts_that_miss_the_recording_are_refused(built):
    assert "`trim` starts at 5 s, but the recording lasts 0.480 s" in built.open().missing["too-late"]
    assert "covers no pixel of the 192x128 image" in built.open().missing["outside"]


@pytest.mark.parametrize(
    ("section", "content"),
    [(Trim, {"start_s": 2, "end_s": 1}), (Mask, {"frames": [[0, 0, 0, 5]]}), (Mask, {"events": [[1, 2, 3]]})],
)
def test_senseless_cuts_are_refused(section, content):
    with pytest.raises(ValueError, match=r"must lie after|left, top, width, height"):
        section.model_validate(content)
