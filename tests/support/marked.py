"""A recording with marks in all that is to be hidden, and a search for those marks in files of any kind.

The orange square of `tiny` is a pedestrian with a magenta head. Green, and the number `SECRET`, mark what `trim` and
`mask` hide.
"""

import base64
import io
import json
import re
import tarfile
from collections import Counter

import cv2
import h5py
import hdf5plugin  # noqa: F401
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import yaml

from evmill.arrays import Events
from support.tiny import SIZE, square_at, tiny

START_US = 5_000_000
FRAMES = 16
TRIM = {"start_s": 0.13, "end_s": 0.55}
KEPT_US = START_US + 130_000, START_US + 550_000
MASK = (60, 44, 30, 16)
"""In the events' pixels, which are the grid's."""
SECRET = 77.125
WITHHELD = 0.617
"""The score of boxes, and the intensity of LiDAR points, whose labels are withheld."""
_GREEN, _MAGENTA = (0, 255, 0), (255, 0, 255)
_K = np.array([[80, 0, 47.5], [0, 80, 31.5], [0, 0, 1]])


def save_marked(folder, seed, *, trim, mask, stereo, lidar, is_withheld=False):
    """Only what is to be hidden gets marks."""
    sides = {side: _save_side(folder, side, seed, trim, mask) for side in ("left", "right")[: 1 + stereo]}
    settings = sides["left"] | ({"right": sides["right"]} if stereo else {}) | ({"trim": TRIM} if trim else {})
    t_us = START_US + np.arange(0, 40_000 * FRAMES, 20_000)
    latitudes = np.where(trim & ~_is_kept(t_us), SECRET, 48.0)
    pd.DataFrame({"t_us": t_us, "latitude": latitudes, "longitude": 11.0}).to_csv(folder / "gnss.csv", index=False)
    _save_labels(folder, mask, WITHHELD if is_withheld else 1)
    frame_K = [[160, 0, 95.5], [0, 160, 63.5], [0, 0, 1]]
    pair = {"frame_camera": {"size": [192, 128], "K": frame_K}, "event_camera": {"size": list(SIZE), "K": _K.tolist()}}
    pair["event_T_frame"] = np.eye(4).tolist()
    rig = pair | {"frame_T_lidar": [[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]]}
    if stereo:
        rig |= {"right": pair, "right_T_left": [[1, 0, 0, -0.01], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]}
    if lidar:
        settings["lidar"] = _save_sweeps(folder, trim, mask, WITHHELD if is_withheld else 1)
    (folder / "calibration.yaml").write_text(json.dumps(rig))
    (folder / "sequence.yaml").write_text(yaml.safe_dump(settings | {"labels": "labels.json"}))


def marks_in(folder, skipped=()):
    """Counts the marks by kind: `hidden` for trim and mask, `head` for anonymising, and `withheld`."""
    found = Counter()
    for path in folder.rglob("*"):
        if path.is_file() and not set(skipped) & set(path.parts):
            found += _marks(path.read_bytes())
    return found


def _is_kept(t_us):
    return (t_us >= KEPT_US[0]) & (t_us < KEPT_US[1])


def _in_mask(x, y, margin=0):
    left, top, width, height = MASK
    return (x >= left + margin) & (x < left + width - margin) & (y >= top + margin) & (y < top + height - margin)


def _save_side(folder, side, seed, trim, mask):
    recording, rng = tiny(seed, FRAMES), np.random.default_rng(seed)
    (folder / side).mkdir(parents=True)
    for number, (frame, t_us) in enumerate(zip(recording.frames, recording.t_us, strict=True)):
        cv2.rectangle(frame, (2 * int(square_at(t_us)) + 10, 42, 4, 4), _MAGENTA, -1)
        if mask:
            cv2.rectangle(frame, [2 * value for value in MASK], _GREEN, -1)
        if trim and not _is_kept(START_US + t_us):
            cv2.rectangle(frame, (10, 100, 30, 20), _GREEN, -1)
        cv2.imwrite(str(folder / side / f"{number:06d}.png"), frame)
    t = rng.integers(0, 40_000 * FRAMES, 6000)
    planted = [(t, square_at(t) + 6, np.full(len(t), 22))]  # the head's own pixel
    if mask:
        planted.append((t, rng.integers(MASK[0], MASK[0] + MASK[2], len(t)), rng.integers(MASK[1], 60, len(t))))
    if trim:
        t = np.append(0, t[~_is_kept(START_US + t)])
        planted.append((t, rng.integers(MASK[0], MASK[0] + MASK[2], len(t)), rng.integers(MASK[1], 60, len(t))))
    events = Events.join([recording.events, *(Events.of(t, x, y, t % 2) for t, x, y in planted)])
    events = events[np.argsort(events.t, kind="stable")]
    np.save(folder / f"{side}.npy", Events(events.t + START_US, events.x, events.y, events.p).records())
    np.savetxt(folder / f"{side}.txt", START_US + recording.t_us, fmt="%d")
    settings = {
        "events": {"path": f"{side}.npy", "size": list(SIZE), "time_unit": "us"},
        "frames": {"path": side, "timestamps": f"{side}.txt", "time_unit": "us"},
    }
    return settings | ({"mask": {"events": [list(MASK)], "frames": [[2 * value for value in MASK]]}} if mask else {})


def _save_labels(folder, mask, score):
    images = [{"id": row, "file_name": f"{row:06d}.png", "width": 192, "height": 128} for row in range(FRAMES)]
    places = [(row, 1, [2 * int(square_at(20_000 + 40_000 * row)), 40, 24, 24]) for row in range(FRAMES)]
    places += [(row, 2, [130, 92, 24, 24]) for row in range(FRAMES) if mask]
    boxes = [{"image_id": row, "category_id": 1, "track_id": track, "bbox": box} for row, track, box in places]
    boxes = [box | {"score": score} for box in boxes]
    coco = {"images": images, "annotations": boxes, "categories": [{"id": 1, "name": "pedestrian"}]}
    (folder / "labels.json").write_text(json.dumps(coco))


def _save_sweeps(folder, trim, mask, intensity):
    """A standing LiDAR before a slanted wall."""
    x, y = (part.ravel() for part in np.meshgrid(np.arange(SIZE[0]), np.arange(SIZE[1])))
    right, down = (x - _K[0, 2]) / _K[0, 0], (y - _K[1, 2]) / _K[1, 1]
    depth_m = 8 / (1 - 0.8 * right)
    times_us = START_US + np.arange(0, 40_000 * FRAMES, 50_000)
    (folder / "lidar").mkdir()
    for number, t_us in enumerate(times_us):
        is_hidden = (mask & _in_mask(x, y)) | (trim and not _is_kept(t_us))
        points = np.column_stack([depth_m, -depth_m * right, -depth_m * down, np.where(is_hidden, SECRET, intensity)])
        np.save(folder / "lidar" / f"{number:06d}.npy", points.astype(np.float32))
    np.savetxt(folder / "lidar.txt", times_us, fmt="%d")
    heights = np.where(trim & ~_is_kept(times_us) & (np.abs(times_us - np.mean(KEPT_US)) > 270_000), SECRET, 0)
    rows = (f"{t_us / 1e6} 0 0 {height} 0 0 0 1\n" for t_us, height in zip(times_us, heights, strict=True))
    (folder / "poses.txt").write_text("".join(rows))
    return {"path": "lidar", "timestamps": "lidar.txt", "time_unit": "us", "poses": "poses.txt"}


def _marks(data):
    """Goes by the content, since the files of a DVC remote have no names."""
    if data.startswith((b"\x89PNG", b"\xff\xd8\xff")):
        return _in_picture(data)
    if data.startswith(b"PAR1"):
        return _in_table(pq.read_table(io.BytesIO(data)).to_pydict())
    if data.startswith(b"\x89HDF"):
        with h5py.File(io.BytesIO(data)) as file:
            return _in_hdf5(file)
    if data[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(data)) as archive:
            return sum((_marks(archive.extractfile(own).read()) for own in archive if own.isfile()), Counter())
    if data.startswith(b"% Data file"):
        words = np.frombuffer(data.partition(b"\n\x00\x08")[2], "<u4")[1::2]
        return _in_events(words & 0x3FFF, words >> 14 & 0x3FFF)
    pictures = map(base64.b64decode, re.findall(rb"data:image/jpeg;base64,([\w+/=]+)", data))
    in_text = Counter(hidden=data.count(str(SECRET).encode()), withheld=data.count(f",{WITHHELD},".encode()))
    return sum(map(_in_picture, pictures), in_text)


def _in_picture(data):
    pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    found = Counter(files=1)
    if pixels.ndim == 2 and pixels.shape[::-1] == SIZE and np.median(pixels) == 128:
        y, x = np.nonzero(pixels != 128)
        found["hidden"] = int(_in_mask(x, y, 1).sum())
    elif pixels.ndim == 3 and pixels.dtype == np.uint8:
        blue, green, red = np.moveaxis(pixels.astype(int), -1, 0)
        found["hidden"] = int(((green > 170) & (np.maximum(blue, red) < 70)).sum())  # no colour of a depth map
        found["head"] = int((np.minimum(blue, red) - green > 75).sum() > 1)  # red and blue events mix to one such pixel
    return found


def _in_table(columns):
    found = Counter()
    for values in columns.values():
        for value in (value.get("bytes") if isinstance(value, dict) else value for value in values):
            if isinstance(value, bytes):
                found += _marks(value)
            elif isinstance(value, list):
                found["withheld"] += str(value).count(f" {WITHHELD},")
            else:
                found += Counter(hidden=int(value == SECRET), withheld=int(value == WITHHELD))
    if {"x", "y", "w"} <= columns.keys():
        found["hidden"] += int(_in_mask(np.array(columns["x"]), np.array(columns["y"])).sum())
    return found


def _in_hdf5(file):
    group = file.get("events", file)
    if "intensity" in group:
        values = group["intensity"][:]
        return Counter(
            files=1, hidden=int((values == SECRET).sum()), withheld=int((abs(values - WITHHELD) < 0.001).sum())
        )
    return _in_events(group["x"][:], group["y"][:]) if "p" in group else Counter()


def _in_events(x, y):
    """The square's edges spread their events over its rows, so only the head's pixel makes one row stand out."""
    rows = np.bincount(y, minlength=SIZE[1])
    return Counter(files=1, hidden=int(_in_mask(x, y, 1).sum()), head=int(rows[22] > 2.5 * rows[[21, 23]].max()))
