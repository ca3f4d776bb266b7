"""Targetless calibration inside a build: shared by a rig, checked on each sequence, and refused when unfounded."""

from dataclasses import replace

import pytest

from evmill.arrays import Events
from support.project import Project, random_events
from support.recordings import random_rig, worst_error_px

pytestmark = pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("rigs") / "project",
        exports=[],
        labels={"detector": "none"},
        event_images={"windows_ms": []},
    )
    project.recording = recording = random_rig(1, seconds=1.6, step_us=10_000)
    events = recording.events
    replace(recording, t_us=recording.t_us + 350_000).save(project.raw / "a-late", rig="mast", sync="estimate")
    moved = events[events.x < 339]
    replace(recording, events=Events(moved.t, moved.x + 7, moved.y, moved.p)).save(project.raw / "bumped", rig="mast")
    replace(recording, events=random_events(0, 200_000, recording.size, 1_600_000)).save(project.raw / "noise")
    project.build(ok=False)
    return project


def test_homography_and_clock_are_found(built):
    calibration = built.open().sequence("a-late").calibration
    assert built.recording.error_px(calibration) < 0.2
    assert worst_error_px(built.recording, calibration) < calibration.verdict["error_bound_px"]
    assert calibration.time_offset_us == pytest.approx(-350_000, abs=2000)
    assert {"held_out_error_px", "uncertainty_px", "supported_share"} <= set(calibration.verdict)
    assert "a-late" in (built.root / "rigs" / "mast.yaml").read_text()


def test_a_bumped_camera_is_noticed(built):
    assert "px apart under the calibration of its rig, so a camera has moved" in built.open().missing["bumped"]


def test_too_little_evidence_says_what_to_record(built):
    assert "cannot be calibrated on noise" in built.open().missing["noise"]
    assert "Record ten seconds" in built.printed


def test_the_papers_method_is_rougher_and_its_verdict_says_so(built, project):
    built.recording.save(project.raw / "a")
    project.set(
        exports=[],
        labels={"detector": "none"},
        event_images={"windows_ms": []},
        calibration={"method": "clusters", "max_error_px": 6},
    )
    project.build("evmill", "stage", "build")
    calibration = project.open().sequence("a").calibration
    error_px = built.recording.error_px(calibration)
    assert 0.2 < error_px < 3.4
    assert calibration.verdict["held_out_error_px"] == pytest.approx(error_px, abs=0.4)
    assert worst_error_px(built.recording, calibration) < calibration.verdict["error_bound_px"] + 0.3
