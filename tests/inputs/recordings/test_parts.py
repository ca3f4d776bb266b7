"""A recording that is cut into parts at random gives the same dataset as the whole one."""

import shutil
from itertools import pairwise

import av
import cv2
import numpy as np
import pandas as pd
import pytest
import yaml

import evmill
from evmill.errors import EvmillError, Notes
from evmill.inputs.events.prophesee.raw_writer import RawWriter
from evmill.inputs.frames.frame_files import FrameOptions, list_frames
from support import event_bytes
from support.marked import save_marked
from support.project import Project, random_events
from support.tiny import SIZE

SEEDS = range(4)


def pieces(count, rng):
    cuts = rng.choice(np.arange(1, count), rng.integers(1, 4), replace=False)
    return [slice(start, end) for start, end in pairwise([0, *sorted(cuts), count])]


def named(folder, pattern, rng):
    """A folder of parts as itself, as a pattern or as a list."""
    listed = [
        f"{folder.name}/{path.name}" for path in sorted(folder.glob(pattern), key=lambda path: path.name.zfill(20))
    ]
    return [folder.name, f"{folder.name}/{pattern}", listed][rng.integers(3)]


def save_events(path, events):
    if path.suffix == ".npz":
        np.savez(path, t=events.t, x=events.x, y=events.y, p=events.p)
    elif path.suffix == ".csv":
        pd.DataFrame(events.records()).to_csv(path, index=False)
    elif path.suffix == ".raw":
        with path.open("wb") as file:
            RawWriter(file, "evt3", SIZE).write(events, np.empty(0, evmill.arrays.TRIGGER_DTYPE))
    else:
        bag = event_bytes.BagWriter(path, 1)
        bag.add_events(events, SIZE)
        bag.close()


def save_video(path, frames):
    with av.open(path, "w") as container:
        stream = container.add_stream("ffv1", 25, width=192, height=128, pix_fmt="bgr0")
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "bgr24")))
        container.mux(stream.encode())


def cut_lines(path, header_lines, rng):
    lines = path.read_text().splitlines(keepends=True)
    header, rows = lines[:header_lines], lines[header_lines:]
    path.unlink()
    (folder := path.with_name(f"{path.stem}_parts")).mkdir()
    for number, piece in enumerate(pieces(len(rows), rng)):
        (folder / f"{number + 8}{path.suffix}").write_text("".join(header + rows[piece]))
    return named(folder, f"*{path.suffix}", rng)


def cut(folder, seed):
    rng, settings = np.random.default_rng(seed), yaml.safe_load((folder / "sequence.yaml").read_text())
    records = np.load(folder / "left.npy")
    events, suffix = (
        evmill.arrays.Events.of(*(records[name] for name in "txyp")),
        (".npz", ".csv", ".raw", ".bag")[seed],
    )
    (folder / "left.npy").unlink()
    (folder / "events").mkdir()
    for number, piece in enumerate(pieces(len(events), rng)):
        save_events(folder / "events" / f"part{number + 8}{suffix}", events[piece])
    settings["events"]["path"] = named(folder / "events", f"*{suffix}", rng)

    frames = [cv2.imread(str(path)) for path in sorted((folder / "left").iterdir())]
    shutil.rmtree(folder / "left")
    (folder / "frames").mkdir()
    for number, piece in enumerate(pieces(len(frames), rng)):
        if seed % 2:
            save_video(folder / "frames" / f"{number + 8}.mkv", frames[piece])
            continue
        (folder / "frames" / str(number + 8)).mkdir()
        for index, frame in enumerate(frames[piece]):
            cv2.imwrite(str(folder / "frames" / str(number + 8) / f"{index}.png"), frame)
    settings["frames"]["path"] = named(folder / "frames", "*.mkv", rng) if seed % 2 else "frames/*"
    settings["frames"]["timestamps"] = cut_lines(folder / "left.txt", 0, rng)

    sweeps = sorted((folder / "lidar").iterdir())
    for number, piece in enumerate(pieces(len(sweeps), rng)):
        (folder / f"sweeps{number}").mkdir()
        for path in sweeps[piece]:
            path.rename(folder / f"sweeps{number}" / path.name)
    settings["lidar"] |= {"path": "sweeps*/*.npy", "poses": cut_lines(folder / "poses.txt", 0, rng)}
    settings["gnss"] = cut_lines(folder / "gnss.csv", 1, rng)
    (folder / "sequence.yaml").write_text(yaml.safe_dump(settings))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("parts") / "project",
        exports=[],
        labels={"detector": "none"},
        event_images={"windows_ms": []},
        splits={"fractions": {"train": 1}},
    )
    for name in ("whole", *SEEDS):
        folder = project.raw / f"s{name}"
        save_marked(folder, 0, trim=False, mask=False, stereo=False, lidar=True)
        (folder / "labels.json").unlink()
        settings = yaml.safe_load((folder / "sequence.yaml").read_text()) | {"labels": None}
        (folder / "sequence.yaml").write_text(yaml.safe_dump(settings))
        if name != "whole":
            cut(folder, name)
    project.build()
    return project


@pytest.mark.parametrize("seed", SEEDS)
def test_parts_give_the_same_dataset(built, seed):
    whole, parts = (built.open().sequence(name) for name in ("swhole", f"s{seed}"))
    assert len(parts) == len(whole) == 16
    np.testing.assert_array_equal(parts.events(0, 2**40, filtered=False), whole.events(0, 2**40, filtered=False))
    pd.testing.assert_frame_equal(parts.gnss, whole.gnss)
    for own, other in zip(parts, whole, strict=True):
        assert (own.frame, own.t_us) == (other.frame, other.t_us)
        np.testing.assert_array_equal(own.fused, other.fused)
        np.testing.assert_array_equal(own.depth_m, other.depth_m)
    assert "Left out: contents" not in built.printed


def test_a_tiny_first_part_does_not_decide_the_unit(tmp_path):
    events = random_events(0, 3000, SIZE, start_us=0)
    table = np.column_stack([(events.t - events.t[0]) / 1e6, events.x, events.y, events.p])
    for number, rows in enumerate((table[:1], table[1:])):
        np.save(tmp_path / f"{number}.npy", rows)
    with pytest.warns(evmill.EvmillWarning):
        found = np.concatenate(list(evmill.read_events(tmp_path)))
    np.testing.assert_array_equal(found["t"], events.t - events.t[0])


@pytest.mark.parametrize(
    ("numbers", "index_from", "rows"),
    [
        ([0, 1, 3, 4, 5], None, [0, 1, 3, 4, 5]),
        ([1, 2, 3, 5, 6], None, [0, 1, 2, 4, 5]),
        ([2, 3, 4], None, [2, 3, 4]),
        ([4, 5, 6], None, [3, 4, 5]),
        ([102, 103, 105], 100, [2, 3, 5]),
        ([1, 2, 3, 4, 5], None, None),
        ([0, 1, 2, 3], None, None),
    ],
)
def test_numbered_files_meet_their_times(tmp_path, numbers, index_from, rows):
    for number in numbers:
        cv2.imwrite(str(tmp_path / f"frame_{number:04d}.png"), np.zeros((8, 8), np.uint8))
    lines = (f"{'' if index_from is None else index_from + row} {40_000 * row}\n" for row in range(6))
    (tmp_path / "times.txt").write_text("".join(lines))
    options = FrameOptions(timestamps=tmp_path / "times.txt")
    if rows is None:
        with pytest.raises(EvmillError, match="has 6 times"):
            list_frames(tmp_path, options, Notes())
    else:
        assert list_frames(tmp_path, options, Notes()).t_us.tolist() == [40_000 * row for row in rows]
