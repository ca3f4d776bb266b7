"""Cameras side by side, through a whole build, against the simulator's depth."""

import numpy as np
import pytest

from evmill.artifacts.parallax import Parallax
from evmill.config.simulation import Simulation
from evmill.inputs.calibration.calibration_file import write_calibration
from evmill.simulation.rigs import Scenario, SimulatedRig
from support.project import Project
from support.recordings import random_rig
from support.side_by_side import Truth

pytestmark = pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")
PLAIN = {"exports": [], "labels": {"detector": "none"}, "event_images": {"windows_ms": []}}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Project.create(tmp_path_factory.mktemp("parallax") / "project", **PLAIN)
    project.recording = recording = random_rig(1, (240, 180), seconds=1.2, step_us=10_000, baseline_m=0.3)
    truth = SimulatedRig(recording.scenario).calibration
    recording.save(project.raw / "measured")
    write_calibration(recording.save(project.raw / "baseline") / "calibration.yaml", truth)
    far = recording.save(project.raw / "homography")
    (far / "calibration.yaml").write_text(f"event_H_frame: {truth.event_H_frame.tolist()}\n")
    project.build()
    return project


@pytest.mark.parametrize("name", ["measured", "baseline", "homography"])
def test_boxes_land_on_their_events(built, name):
    sequence, parallax = built.open().sequence(name), Parallax(built.built / "parallax" / name)
    before_px, after_px = Truth(built.recording.scenario).box_errors_px(sequence.calibration, parallax, range(5, 20))
    # A measured homography fits the traffic's usual depth, so it leaves less to correct than one for infinity.
    assert after_px.mean() < min(0.6, before_px.mean() / (1.5 if name == "measured" else 3))
    assert name == "measured" or before_px.mean() > 1


def test_the_frames_change_where_the_events_are(built):
    """Without the correction, the outlines lie some 6 px apart and do not correlate."""
    sequence = built.open().sequence("baseline")
    first, second = sequence[10], sequence[11]
    change = np.log(second.rgb.mean(axis=2) + 8) - np.log(first.rgb.mean(axis=2) + 8)
    events, fired = built.recording.events.between(first.t_us, second.t_us), np.zeros(change.shape)
    np.add.at(fired, (events.y, events.x), 2.0 * events.p - 1)
    assert np.corrcoef(change[sequence.mask], fired[sequence.mask])[0, 1] > 0.75


def test_only_parallax_that_the_calibration_does_not_foresee_is_warned_of(built):
    assert built.printed.count("looks like parallax") == 1
    assert "homography: its events and frames are" in built.printed


@pytest.mark.long
@pytest.mark.parametrize(("scene", "source"), [({"scene": "drive"}, "LiDAR"), ({"stereo": True}, "stereo")])
def test_depth_places_what_makes_no_events(project, scene, source):
    settings = {"seconds": 0.4, "baseline_m": 0.2, "event_size": [240, 180], "frame_size": [480, 300]} | scene
    project.set(**PLAIN, simulate={"s": settings})
    project.build()
    parallax, calibration = Parallax(project.built / "parallax/s"), project.open().sequence("s").calibration
    assert parallax.info.read()["depth"] == source
    true_px = Truth(Scenario.of(Simulation(**settings))).shifts_px(calibration, 4)
    is_known = project.open().sequence("s").mask & np.isfinite(true_px[..., 0])
    before_px, after_px = (
        np.linalg.norm(px - true_px, axis=2)[is_known].mean() for px in (0, project.open().sequence("s")[4].parallax_px)
    )
    assert after_px < min(0.4, before_px / 3)
