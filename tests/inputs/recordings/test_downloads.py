"""Public datasets in the layouts of their downloads, and cameras whose files need a setting."""

import json
import shutil

import cv2
import h5py
import numpy as np
import pytest
import yaml

from evmill.errors import EvmillError, Notes
from evmill.inputs.calibration.rig_files import load_rig
from evmill.inputs.imu_units import in_si_units
from evmill.inputs.text.timestamps import read_times
from evmill.parts import files_of
from support import event_bytes
from support.faulty_rigs import agreement
from support.project import Project, random_events
from support.shared import real
from support.tiny import SIZE, save_tiny, tiny

PLAIN = {"exports": [], "labels": {"detector": "none"}, "event_images": {"windows_ms": []}}
BEND = {"k1": 0.3, "k2": 0.1, "k3": 0, "k4": 0}
SIDES = ("left", "right")
BOX = [
    ("t", "u8"),
    *((key, "f4") for key in "xywh"),
    ("class_id", "u1"),
    ("class_confidence", "f4"),
    ("track_id", "u4"),
]


def save_frames(folder, frames, first=0, digits=5):
    folder.mkdir(parents=True)
    for number, frame in enumerate(frames, first):
        cv2.imwrite(str(folder / f"{number:0{digits}d}.png"), frame)


def lens(width, height):
    return {"fx": width * 0.8, "fy": width * 0.8, "cx": (width - 1) / 2, "cy": (height - 1) / 2}


def tum_vie(folder):
    recording = tiny(1)
    for side in SIDES:
        save_frames(folder / f"{side}_images", recording.frames)
        np.savetxt(folder / f"{side}_images/image_timestamps_{side}.txt", recording.t_us + 0.25, "%.3f")
        np.savetxt(folder / f"{side}_images/image_exposures_{side}.txt", np.full(12, 4000.0), "%.3f")
        event_bytes.dsec(folder / f"mocap-desk-events_{side}.h5", recording.events, 0)
    rows = [(t_us, 0.1, 0, 0, 0, 9.8, 0, 30) for t_us in range(0, 480_000, 5000)]
    header = "time(us) gx(rad/s) gy(rad/s) gz(rad/s) ax(m/s^2) ay(m/s^2) az(m/s^2) temperature(C)"
    np.savetxt(folder / "imu_data.txt", rows, "%.3f", header=header)
    sizes = [(192, 128)] * 2 + [SIZE] * 2
    poses = [{"px": x, "py": 0, "pz": 0, "qx": 0, "qy": 0, "qz": 0, "qw": 1} for x in (0, 0.1, 0, 0.1)]
    lenses = [{"camera_type": "kb4", "intrinsics": lens(*size) | BEND} for size in sizes]
    content = {"T_imu_cam": poses, "intrinsics": lenses, "resolution": sizes}
    (folder / "camera-calibrationA.json").write_text(json.dumps({"value0": content}))


def vector(folder):
    recording, joint = tiny(2), {"camera_number": 4}
    for side in SIDES:
        save_frames(folder / f"desk1.synced.{side}_camera", recording.frames)
        spans_s = (recording.t_us[:, None] + [-1500, 1500]) / 1e6
        header = "exposures of the camera\nstart_time[s] end_time[s]"
        np.savetxt(folder / f"desk1.synced.{side}_camera/timestamp.txt", spans_s, "%.6f", header=header)
        event_bytes.dsec(folder / f"desk1.synced.{side}_event.hdf5", recording.events, 0)
    for number, name in enumerate(f"{side}_{kind}_camera" for kind in ("regular", "event") for side in SIDES):
        pose = [1, 0, 0, 0.17 * (number % 2), 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]
        joint[f"cam{number}"] = {"camera_name": name} | ({f"T_cam0_cam{number}": pose} if number else {})
        width, height = SIZE if "event" in name else (192, 128)
        fx, fy, cx, cy = lens(width, height).values()
        own = {"image_width": width, "image_height": height, "camera_name": name, "distortion_model": "plumb_bob"}
        own["camera_matrix"] = {"rows": 3, "cols": 3, "data": [fx, 0, cx, 0, fy, cy, 0, 0, 1]}
        own["distortion_coefficients"] = {"rows": 1, "cols": 5, "data": [0] * 5}
        (folder / f"{name}_intrinsic_results.yaml").write_text(yaml.safe_dump(own))
    (folder / "small_scale_joint_camera_extrinsic_results.yaml").write_text(yaml.safe_dump(joint))


def evimo(folder):
    folder.mkdir()
    events = tiny(3).events
    arrays = {"t": events.t[:, None] / 1e6, "xy": np.c_[events.x, events.y], "p": events.p[:, None]}
    for name, values in arrays.items():
        np.save(folder / f"dataset_events_{name}.npy", values)
    K = [[80, 0, 47.5], [0, 80, 31.5], [0, 0, 1]]
    np.savez(folder / "dataset_info.npz", K=K, D=[-0.1, 0, 0, 0], meta={"frames": []})
    (folder / "sequence.yaml").write_text(f"events: {{size: {list(SIZE)}}}")


def etram(folder):
    folder.mkdir()
    events = random_events(4, 9000, (1280, 720), 400_000, start_us=0)
    with h5py.File(folder / "train_day_0001_td.h5", "w") as file:
        file.create_group("events").update(t=events.t, x=events.x, y=events.y, p=events.p, width=1280, height=720)
    rows = [(t_us, 200 * kind, 99, 80, 60, kind, 1, kind) for t_us in range(0, 400_000, 33_333) for kind in (1, 3, 6)]
    np.save(folder / "train_day_0001_bbox.npy", np.array(rows, BOX))


def kitti_360(folder):
    frames = [np.full((376, 1408, 3), 40 * number, np.uint8) for number in range(3)]
    for camera in ("image_00", "image_01"):
        place = folder / "data_2d_raw/2013_05_28_drive_0002_sync" / camera
        save_frames(place / "data_rect", frames, first=4, digits=10)
        (place / "timestamps.txt").write_text("".join(f"2013-05-28 08:46:02.{row}00000000\n" for row in range(7)))
    shutil.copytree(real("calib/kitti-360"), folder / "calibration")


def cameras_with_settings(project):
    recording = save_tiny(project.raw / "mosaic", 5)
    for path, bgr in zip(files_of(project.raw / "mosaic/frames"), recording.frames, strict=True):
        mosaic = bgr[..., 1].copy()
        mosaic[::2, ::2], mosaic[1::2, 1::2] = bgr[::2, ::2, 2], bgr[1::2, 1::2, 0]
        path.unlink()
        cv2.imwrite(str(path.with_suffix(".png")), mosaic)
    project.describe("mosaic", frames={"bayer": "RGGB"}, triplets={"window_ms": 20, "image_format": "png"})
    save_tiny(project.raw / "thermal", 6)
    for number, path in enumerate(files_of(project.raw / "thermal/frames")):
        pixels = 51_000 + 2 * cv2.imread(str(path), cv2.IMREAD_GRAYSCALE).astype(np.uint16)
        pixels[100:, :30] = 51_600 if number == 7 else 51_100
        path.unlink()
        cv2.imwrite(str(path.with_suffix(".png")), pixels)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("downloads") / "project", **PLAIN, splits={"fractions": {"train": 1}}
    )
    for save in (tum_vie, vector, evimo, etram, kitti_360):
        save(project.raw / save.__name__)
    for name, source in (("hs", "ef-hsergb-balloon"), ("bs", "ef-bsergb-aqua"), ("TUD-Campus", "tracks/TUD-Campus")):
        shutil.copytree(real(source), project.raw / name, copy_function=shutil.copyfile)
    project.describe("hs", calibration="identity")
    project.describe("bs", calibration="identity")
    cameras_with_settings(project)
    project.build()
    return project


@pytest.mark.parametrize(("name", "baseline_m"), [("tum_vie", 0.1), ("vector", 0.17)])
def test_four_cameras_find_their_files_and_their_calibration(built, name, baseline_m):
    sequence = built.open().sequence(name)
    assert sequence.frames["t_us"].tolist() == tiny().t_us.tolist()
    assert sequence.calibration.right_T_left[0, 3] == pytest.approx(-baseline_m)
    assert sequence.right.calibration.event_camera.size == SIZE


def test_tum_vie_brings_its_imu(built):
    assert built.open().sequence("tum_vie").imu[["gx_rad_s", "ay_m_s2"]].iloc[0].tolist() == [0.1, 9.8]


def test_evimo_has_its_columns_in_three_files(built):
    sequence = built.open().sequence("evimo")
    np.testing.assert_array_equal(sequence.events(0, 2**40, filtered=False), tiny(3).events.records())
    assert sequence.calibration.event_camera.coefficients[0] == -0.1


def test_etram_has_its_own_classes_and_a_tram_is_ignored(built):
    sequence = built.open().sequence("etram")
    assert set(sequence.boxes["label"]) == {"car", "bus"}
    assert sequence.ignored["x"].round(-1).unique().tolist() == [1200]


def test_kitti_360_frames_meet_a_list_that_starts_earlier(built):
    sequence = built.open().sequence("kitti_360")
    assert (sequence.frames["t_us"] % 10**6).tolist() == [400_000, 500_000, 600_000]
    assert sequence.calibration.frame_camera.K[0, 0] == pytest.approx(552.554, abs=0.01)


def test_ergb_events_match_their_frames(built):
    assert agreement(built, "hs") > 0.55
    assert agreement(built, "bs") > 0.7


def test_mot15_has_its_rate_and_its_pedestrians(built):
    sequence = built.open().sequence("TUD-Campus")
    assert (sequence[1].t_us, (sequence.boxes["label"] == "pedestrian").sum()) == (40_000, 359)


def test_a_mosaic_gets_its_colours_and_a_sequence_its_own_window(built):
    own, other = (built.open().sequence(name)[3] for name in ("mosaic", "thermal"))
    assert own.rgb[26, 23].tolist() == pytest.approx([250, 120, 40], abs=3)
    fired = [np.flatnonzero((sample.event_image != 128).any(axis=0)) for sample in (own, other)]
    assert [len(columns) for columns in fired] == [4, 2]


def test_one_mapping_stretches_all_of_a_thermal_sequence(built):
    samples = list(built.open().sequence("thermal"))
    assert samples[7].rgb[58, 5, 0] > 245
    assert np.ptp([sample.rgb[26, 23 + 4 * (sample.frame - 3), 0] for sample in samples]) < 6


def test_add_says_what_is_still_needed(project, tmp_path):
    shutil.copytree(real("ef-bsergb-aqua"), tmp_path / "aqua", copy_function=shutil.copyfile)
    printed = project.run("evmill", "add", tmp_path / "aqua")
    assert "events: events" in printed and "sequences/aqua.yaml" in printed and "size" in printed
    assert "Next: evmill build" not in printed


def test_a_sensor_past_the_limit_is_refused_by_add(project, tmp_path):
    events = random_events(0)
    np.savez(tmp_path / "huge.npz", t=events.t, x=events.x, y=events.y, p=events.p, width=4096, height=4096)
    assert "past the limit" in project.run("evmill", "add", tmp_path / "huge.npz")


def test_dv_places_its_second_camera(tmp_path):
    def camera(position, x_m):
        numbers = {"resolution": (640, 480), "principalPoint": (320, 240), "focalLength": (500, 500)}
        numbers |= {"distortionCoefficients": (0.1, 0, 0, 0), "transformationToC0": np.eye(4).ravel()}
        numbers["transformationToC0"][3] = x_m
        spelt = {key: [str(value) for value in values] for key, values in numbers.items()}
        return spelt | {"position": position, "distortionModel": "equidistant"}

    (path := tmp_path / "dv.json").write_text(
        json.dumps({"cameras": {"C0": camera("left", 0), "C1": camera("right", -0.1)}})
    )
    rig = load_rig(path, {}, {}, dict.fromkeys(("event_camera", "right_event_camera"), (640, 480)), False)
    assert (rig.right_T_left[0, 3], rig.event_camera.model) == (-0.1, "equidistant")


def test_the_time_column_is_the_one_that_rises_or_is_named(tmp_path):
    (path := tmp_path / "times.txt").write_text("0 0.04 8.1\n1 0.08 7.2\n2 0.12 9.0\n")
    assert read_times(path, "frames", "s", Notes()).t_us.tolist() == [40_000, 80_000, 120_000]
    path.write_text("camera host\n40000 9040000\n80000 9080100\n")
    with pytest.raises(EvmillError, match="time_column"):
        read_times(path, "frames", None, Notes())
    for column in (2, "host"):
        assert read_times(path, "frames", None, Notes(), column=column).t_us.tolist() == [9_040_000, 9_080_100]


def test_a_bags_imu_in_g_and_degrees_is_mended():
    readings = in_si_units("drive.bag", np.array([[0, 0, 1, 180, 0, 0]] * 9), "angular_velocity", Notes())
    assert readings[0] == pytest.approx([0, 0, 9.80665, np.pi, 0, 0])
