"""The heads of the people in MOTChallenge's tracks. The truth has whole bodies, so a head is a fixed part of one."""

import shutil

import numpy as np

from evmill.geometry.boxes import areas, overlaps, pixel_slices
from support.clips import RATES_HZ, frame_files
from support.shared import real


def visible_heads(truth_file, count, size, least_px=80, least_visibility=0.5):
    """For each frame: the top seventh and middle half of each tall person's box, if in view and behind nobody.

    MOT16 also states how much of each person is visible. The other clips do not, so poles and signs hide nobody there.
    """
    truth = np.loadtxt(truth_file, delimiter=",")
    if truth.shape[1] == 9:  # MOT16 also lists vehicles, posters and reflections
        truth = truth[np.isin(truth[:, 7], (1, 2, 7))]
    is_visible = truth[:, 8] >= least_visibility if truth.shape[1] == 9 else np.ones(len(truth), bool)
    heads = []
    for frame in range(1, count + 1):
        bodies = truth[truth[:, 0] == frame, 2:6] - [1.5, 1.5, 0, 0]
        x, y, w, h = bodies.T
        own = np.column_stack([x + w / 4, y, w / 2, h / 7])
        is_nearer = (y + h)[None] > (y + h)[:, None]
        hidden = (overlaps(own, bodies) * is_nearer).max(axis=1, initial=0) / areas(own)
        in_view = overlaps(own, np.array([[0, 0, *size]]))[:, 0] / areas(own)
        heads.append(own[(h > least_px) & (hidden < 0.5) & (in_view > 0.5) & is_visible[truth[:, 0] == frame]])
    return heads


def are_covered(heads, boxes, size):
    """True for each head with at least 90% of its pixels in the boxes."""
    covered = np.zeros(size[::-1], bool)
    for box in boxes:
        covered[pixel_slices(box)] = True
    return [bool(covered[pixel_slices(head)].mean() >= 0.9) for head in heads]


def save_clip(folder, clip, count=None):
    """As a sequence of frames alone. Returns its frames' files."""
    files = frame_files(clip)[:count]
    (folder / "frames").mkdir(parents=True)
    for file in files:
        shutil.copyfile(file, folder / "frames" / file.name)
    np.savetxt(folder / "frames.txt", np.arange(len(files)) * 1e6 / RATES_HZ[clip], fmt="%d")
    (folder / "sequence.yaml").write_text("frames: {path: frames, timestamps: frames.txt, time_unit: us}\n")
    return files


def blurred_heads(sequence, clip, **options):
    """For each visible head of a built clip, whether it lies in the regions that were blurred."""
    size, regions = sequence.calibration.grid_size, sequence.table("anonymised", "regions")
    heads = visible_heads(real(f"tracks/{clip}/gt/gt.txt"), len(sequence), size, **options)
    boxes = (regions[regions["frame"] == sample.frame][["x", "y", "w", "h"]].to_numpy() for sample in sequence)
    return np.concatenate([are_covered(*pair, size) for pair in zip(heads, boxes, strict=True)])
