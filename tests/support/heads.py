"""The heads of the people in MOTChallenge's tracks. The truth has whole bodies, so a head is a fixed part of one."""

import numpy as np

from evmill.geometry.boxes import areas, overlaps, pixel_slices

CLIPS = {"PETS09-S2L1": 7, "TUD-Campus": 25, "TUD-Stadtmitte": 25, "MOT16-11": 30}
"""With their frame rates."""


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
