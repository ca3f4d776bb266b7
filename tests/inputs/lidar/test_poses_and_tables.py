import h5py
import numpy as np
import pytest

from evmill.errors import EvmillError, Notes
from evmill.inputs.events.source import IMU_COLUMNS
from evmill.inputs.lidar.pose_files import is_pose_file, read_poses
from evmill.inputs.lidar.sensor_tables import read_sensor_table, table_kind

T_US = 1_716_000_000_000_000 + 100_000 * np.arange(12)
TURN = "0.28 -0.96 0 {x} 0.96 0.28 0 2 0 0 1 3"
ROS = "%time,field.header.seq,field.header.stamp,field.header.frame_id,"


def pose(x):
    return np.array([[0.28, -0.96, 0, x], [0.96, 0.28, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]])


def write(path, header, row):
    def fill(i, t):
        return row.format(
            i=i,
            x=i / 2,
            s=f"{t / 1e6:.6f}",
            ns=t * 1000,
            late=t * 1000 + 7 * 10**6,
            sec=t // 10**6,
            nsec=t % 10**6 * 1000,
        )

    path.write_text("\n".join([header, *(fill(i, t) for i, t in enumerate(T_US.tolist()))]) + "\n")
    return path


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("# one two three four five six seven eight", "{s} {x} 2 3 0 0 0.6 0.8"),
        ("", "{x} 2 3 0 0 0.6 0.8"),
        ("", TURN),
        ("", TURN + " 0 0 0 1"),
        ("", "{ns} " + TURN),
        ("", "{i} " + TURN + " 0 0 0 1"),
        ("", "{ns},{x},2,3,0.8,0,0,0.6" + ",0" * 9),
        ("", "{i} {s} {x} 2 3 0 0 0.6 0.8"),
        ("", "{sec} {nsec} {x} 2 3 0 0 0.6 0.8"),
        ("#sec,nsec,x,y,z,qx,qy,qz,qw", "{sec},{nsec},{x},2,3,0,0,0.6,0.8"),
        ("# id timestamp tx ty tz qw qx qy qz", "{i} {s} {x} 2 3 0.8 0 0 0.6"),
        ("time,x,y,z,roll_deg,pitch_deg,yaw_deg", "{s},{x},2,3,0,0,73.739795"),
        (
            ROS
            + ",".join(f"field.pose.pose.{part}" for part in ("position.x", "position.y", "position.z"))
            + "".join(f",field.pose.pose.orientation.{axis}" for axis in "xyzw")
            + ",field.twist.twist.linear.x",
            "{late},{i},{ns},map,{x},2,3,0,0,0.6,0.8,5",
        ),
    ],
)
def test_pose_layouts(header, row, tmp_path):
    t_us, poses = read_poses(write(tmp_path / "p.txt", header, row), T_US, Notes())
    assert is_pose_file(tmp_path / "p.txt")
    assert t_us.tolist() == T_US.tolist()
    assert np.allclose(poses, [pose(i / 2) for i in range(12)], atol=1e-6)


def test_m3ed_poses_are_inverted(tmp_path):
    with h5py.File(tmp_path / "p.h5", "w") as file:
        file["ts"], file["Ln_T_L0"] = T_US, np.linalg.inv([pose(i) for i in range(12)])
    assert np.allclose(read_poses(tmp_path / "p.h5", T_US, Notes())[1][5], pose(5))


def test_the_sweeps_decide_where_w_stands(tmp_path):
    def judge(t_us, poses):
        return float(np.allclose(poses[0], pose(0)))

    for row, is_warned in (("{s} {x} 2 3 0.8 0 0 0.6", True), ("{s} {x} 2 3 0 0 0.6 0.8", False)):
        notes = Notes()
        assert np.allclose(read_poses(write(tmp_path / "p.txt", "", row), T_US, notes, judge=judge)[1][4], pose(2))
        assert bool(notes.notices) == is_warned


def test_a_glitch_costs_its_own_pose(tmp_path):
    path, notes = write(tmp_path / "p.txt", "", "{s} {x} 2 3 0 0 0.6 0.8"), Notes()
    lines = path.read_text().split("\n")[1:]
    lines[0], lines[3], lines[6] = lines[0][:-12], lines[3][:-8] + " 0 0", "9" + lines[6]
    path.write_text("\n".join(lines))
    t_us, poses = read_poses(path, T_US, notes)
    assert t_us.tolist() == np.delete(T_US, [0, 3, 6]).tolist()
    assert (poses[:, 0, 3] * 2).tolist() == [1, 2, 4, 5, 7, 8, 9, 10, 11]
    assert notes.count("dropped", "poses") == 3


def test_a_dropped_sweep_keeps_its_row_of_kitti_poses(tmp_path):
    path = write(tmp_path / "p.txt", "", TURN)
    assert read_poses(path, np.delete(T_US, 4), Notes())[0].tolist() == T_US.tolist()
    with pytest.raises(EvmillError, match="12 poses and no times, for 11 sweeps"):
        read_poses(path, T_US[1:], Notes())


def test_angles_without_a_header_are_refused(tmp_path):
    with pytest.raises(EvmillError, match="7 values make no poses.*roll, pitch and yaw"):
        read_poses(write(tmp_path / "p.txt", "", "{ns},{x},2,3,0.1,0.2,0.3"), T_US, Notes())


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "#timestamp [ns],"
            + ",".join(f"{s}_RS_S_{a} [{u}]" for s, u in (("w", "rad s^-1"), ("a", "m s^-2")) for a in "xyz"),
            "{ns},0.1,0.2,0.3,0,0,9.80665",
        ),
        (
            ROS
            + "field.orientation.x,field.angular_velocity_covariance0,"
            + ",".join(f"field.{s}.{a}" for s in ("angular_velocity", "linear_acceleration") for a in "xyz"),
            "{late},{i},{ns},imu,0,-1,0.1,0.2,0.3,0,0,9.80665",
        ),
        (
            "Time,AccX,AccY,AccZ,GyroX,GyroY,GyroZ\ns,g,g,g,deg/s,deg/s,deg/s",
            "{s},0,0,1,5.729578,11.459156,17.188734",
        ),
    ],
)
def test_imu_headers_give_si_columns(header, row, tmp_path):
    table = read_sensor_table(write(tmp_path / "a.csv", header, row), "imu", None, Notes())
    assert table_kind(tmp_path / "a.csv") == "imu"
    assert table["t_us"].tolist() == T_US.tolist()
    assert [table[name][3] for name in IMU_COLUMNS] == pytest.approx([0, 0, 9.80665, 0.1, 0.2, 0.3])


def test_a_gnss_log_with_words_gaps_and_a_time_before_the_fix(tmp_path):
    path, notes = write(tmp_path / "a.csv", "time,fix,lat,lon,mode,base,age", "{s},RTK,48.1,11.5,auto,none,"), Notes()
    lines = path.read_text().split("\n")
    lines[1], lines[5] = "0.5,NONE,0,0,auto,none,", lines[5][:25]
    path.write_text("\n".join(lines))
    table = read_sensor_table(path, "gnss", None, notes)
    assert table_kind(path) == "gnss"
    assert table["t_us"].tolist() == np.delete(T_US, [0, 4]).tolist()
    assert (table["latitude_deg"][0], table["fix"][0], notes.count("dropped", "rows")) == (48.1, "RTK", 2)


@pytest.mark.parametrize(
    ("section", "step", "step_us"), [("imu", 10**6, 1000), ("imu", 1, 1000), ("gnss", 1000, 10**6)]
)
def test_a_tables_time_unit_follows_from_its_sensors_rate(section, step, step_us, tmp_path):
    (tmp_path / "a.csv").write_text("time,value\n" + "".join(f"{i * step},1\n" for i in range(20)))
    assert read_sensor_table(tmp_path / "a.csv", section, None, Notes())["t_us"][1] == step_us


def test_a_mirrored_matrix_is_no_pose(tmp_path):
    poses = np.array([pose(x) for x in range(12)])
    poses[5, 2, 2] = -1
    np.save(tmp_path / "p.npy", poses)
    t_us, _ = read_poses(tmp_path / "p.npy", T_US, Notes())
    assert t_us.tolist() == np.delete(T_US, 5).tolist()


def test_a_trajectory_that_is_written_backwards_is_turned_round(tmp_path):
    path = write(tmp_path / "p.txt", "", "{s} {x} 2 3 0 0 0.6 0.8")
    path.write_text("\n".join(reversed(path.read_text().splitlines())))
    t_us, poses = read_poses(path, T_US, Notes())
    assert t_us.tolist() == T_US.tolist()
    assert np.allclose(poses[-1], pose(5.5))
