"""The saved recording, by Rerun's own reader."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from rerun.chunk import RrdReader

from evmill.errors import EvmillError
from evmill.outputs.viewing.viewer import show_sequence
from support.published import released_project


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return released_project(tmp_path_factory)


def streams(path):
    """Rows by entity, in the order of time."""
    rows = defaultdict(list)
    for chunk in RrdReader(path).stream():
        rows[chunk.entity_path] += chunk.to_record_batch().to_pylist()
    return {name: sorted(own, key=lambda row: row.get("time", 0)) for name, own in rows.items()}


def test_each_stream_is_there_and_the_lidar_meets_the_depth(project, tmp_path):
    project.run("evmill", "view", "ride", "--save", tmp_path / "ride.rrd")
    found, ride = streams(tmp_path / "ride.rrd"), project.open().sequence("ride")
    times_us = [sample.t_us - ride[0].t_us for sample in ride]
    pictures = [
        f"/{side}/{name}" for side in ("camera", "right") for name in ("frame", "event_image", "events", "boxes")
    ]
    for name in (*pictures, "/camera/depth", "/camera/flow", "/world/pose"):
        assert [round(row["time"].total_seconds() * 1e6) for row in found[name]] == times_us, name
    assert "/world/path" in found

    pose, camera = found["/world/pose"][1], {k: v for row in found["/world/pose/camera"] for k, v in row.items()}
    sweep = min(found["/world/lidar"], key=lambda row: abs(row["time"] - pose["time"]))
    # Rerun stores matrices by columns.
    turn, K = (np.reshape(flat, (3, 3)).T for flat in (pose["Transform3D:mat3x3"], camera["Pinhole:image_from_camera"]))
    seen = (np.array(sweep["Points3D:positions"]) - pose["Transform3D:translation"]) @ turn @ K.T
    pixels = np.floor(seen[:, :2] / seen[:, 2:]).astype(int)
    inside = (seen[:, 2] > 1) & ((pixels >= 0) & (pixels < ride.calibration.grid_size)).all(axis=1)
    errors = np.abs(ride[1].depth_m[pixels[inside, 1], pixels[inside, 0]] / seen[inside, 2] - 1)
    assert np.isfinite(errors).sum() > 200
    assert np.nanmedian(errors) < 0.03


def test_boxes_and_events_lie_on_the_square(project, tmp_path):
    show_sequence(project.open().sequence("a"), tmp_path / "a.rrd", start_s=0.08, seconds=0.07)
    found = streams(tmp_path / "a.rrd")
    assert len(found["/camera/frame"]) == 2
    assert [row["Scalars:scalars"] for row in found["/imu/az"]] == [[9.8]] * 5
    box, places = found["/camera/boxes"][0], np.array(found["/camera/events"][0]["Points2D:positions"])
    assert (box["Boxes2D:centers"], box["Boxes2D:half_sizes"]) == ([[20, 26]], [[6, 6]])
    assert (places[:, 1].min(), places[:, 1].max()) == (20.5, 31.5)


def test_events_alone_and_refusals(project, tmp_path, monkeypatch):
    dark = project.open().sequence("dark")
    show_sequence(dark, tmp_path / "dark.rrd")
    assert {"/camera/events", "/camera/event_image"} <= set(streams(tmp_path / "dark.rrd"))
    with pytest.raises(EvmillError, match="no sample in that time"):
        show_sequence(dark, tmp_path / "late.rrd", start_s=60)
    with pytest.raises(EvmillError, match=r"or \.rrd"):
        show_sequence(dark, tmp_path / "params.yaml")
    assert "only a, b, dark, ride" in project.run("evmill", "view", "c", "--save", tmp_path / "c.rrd", ok=False)
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.platform", "linux")
    with pytest.raises(EvmillError, match="--save"):
        show_sequence(dark, None)


def saved_sample(sequence, path):
    """Gives the saved picture of a sequence's first sample."""
    show_sequence(sequence, path, seconds=0.01)
    return np.asarray(Image.open(path))


@pytest.mark.parametrize("name", ["a", "a very long name " * 9])
def test_a_caption_stands_clear_of_its_picture_and_of_the_edges(project, tmp_path, name):
    sequence = project.open().sequence("a")
    sequence.name = name
    events_panel = saved_sample(sequence, tmp_path / "a.png")[:, :384]  # the grid's 96x64 pixels, four times
    strip = events_panel[:-256]
    assert (events_panel[-256:-236] == 128).all(), "no text lies on the picture"
    assert strip.max() > 200
    assert not strip[:, :3].any() and not strip[:, -3:].any() and not strip[:3].any()


def test_a_boxs_caption_never_lies_on_another(project, tmp_path):
    """The box's top is 80 px below the picture's, which is 256 px high."""
    alone = project.open().sequence("a")
    crowded = project.open().sequence("a")
    first = alone.boxes.iloc[:1]
    crowded.boxes = pd.concat([first, first.assign(x=first["x"] + 3, track_id=2)])
    above_the_box = np.s_[-256:-178]
    expected = saved_sample(alone, tmp_path / "alone.png")[above_the_box]
    assert (expected[:, :384] != 128).any()
    np.testing.assert_array_equal(saved_sample(crowded, tmp_path / "crowded.png")[above_the_box], expected)


@pytest.mark.parametrize(("moving", "colour"), [(True, (46, 230, 107)), (False, (255, 167, 38))])
def test_a_box_is_green_if_it_moves_and_orange_if_it_stands(project, tmp_path, moving, colour):
    sequence = project.open().sequence("a")
    sequence.boxes = sequence.boxes.assign(moving=moving)
    events_panel = saved_sample(sequence, tmp_path / "a.png")[:, :384]
    assert (events_panel == colour).all(axis=2).sum() > 150
