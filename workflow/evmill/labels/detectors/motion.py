"""The detector that needs no weights: what differs from the empty scene before a fixed camera. It claims no class."""

from collections.abc import Iterator

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.optical_flow import camera_moves

MOTION_SIDE = 480
"""Frames are shrunk to this longest side."""

_BACKGROUND_FRAMES = 25
"""The empty scene is made of this many frames, spread over a stretch."""
_PERIODS = 5
"""A stretch is also cut into this many parts, since an object that waits is absent from some."""
_BLEND_SHARE = 0.4
"""A colour of the scene is a blend if it shows in under this share as many frames as the most frequent colour."""
_LEAST_RETURNS = 2
"""The road's colour comes back at least this often in a stretch."""
_MOST_FOREGROUND = 0.45
"""Where a greater share of a frame differs from the scene, the light or the view has changed."""
_GHOST_EDGES = 0.8
"""Of two pictures, one holds an object if the other has under this share of its edges along the outline."""
_FAINT_SHARE = 0.27
"""Pixels under this share of their object's contrast are its soft shadow or its reflection."""
_VALLEY_SHARE = 0.55
"""A group may be cut where it narrows to this share of its parts."""
_UPRIGHT = 1.5
"""A person is at least this many times as tall as wide."""
_VEHICLE_SHAPES = (0.95, 2.0)
"""The widths of a vehicle that comes or goes, in its heights. A roof or half a person lies outside them."""
_VEHICLE_FILL = 0.45
"""A vehicle fills at least this share of its box, and a pair of legs does not."""
_SPLITS = 6
"""A group is cut at most this many times over, which bounds the work."""
_LEAST_FILL = 0.3
"""One wide object fills at least this share of its box."""
_LEAST_NEW = 0.6
"""This share of an object's pixels has colours that the scene has nowhere near them."""
_LEAST_STIR = 0.25
"""This share of a moving object's pixels changes within two frames."""

Place = tuple[slice, slice]


class MotionDetector:
    """Takes a recording in stretches of some seconds. It remembers the scene, so what stops stays an object."""

    def __init__(self) -> None:
        self._scene: Array | None = None

    def detect(self, frames: list[Array]) -> Iterator[Array | None]:
        """The boxes in each small BGR frame; None where the camera moves, since nothing can then be said."""
        picks = np.unique(np.linspace(0, len(frames) - 1, _BACKGROUND_FRAMES).round().astype(int))
        pairs = [[_grey(frames[j]) for j in (i, max(i - 2, 0))] for i in picks[1::2]]
        if sum(camera_moves(*pair) for pair in pairs) > len(pairs) / 3:
            self._scene = None
            yield from [None] * len(frames)
            return
        stack = np.stack([frames[i] for i in picks])
        steps = [cv2.absdiff(frames[i], frames[i - 1])[::4, ::4] for i in picks[1:]]
        noise = 1.5 * float(np.median([np.mean(np.minimum(step, 6)) for step in steps])) if steps else 1.0
        threshold = float(np.clip(max(4 * noise, 0.11 * stack[:, ::8, ::8].mean()), 6, 22))
        scene = _median(stack)
        periods = [_median(part) for part in np.array_split(stack, min(_PERIODS, len(stack)))]
        for other in (*periods, stack[0], stack[-1], *([] if self._scene is None else [self._scene])):
            scene = _emptier(scene, _exposed_like(other, scene), threshold)
        scene = _without_blends(scene, stack, threshold)
        self._scene, edges = scene, _edges(scene)
        for index, frame in enumerate(frames):
            neighbour = frames[index - 2 if index >= 2 else min(index + 2, len(frames) - 1)]
            yield _objects(frame, neighbour, _exposed_like(scene, frame), edges, threshold)


def _emptier(scene: Array, other: Array, threshold: float) -> Array:
    """Where two pictures differ, the object is in the one that has its outline. The other shows what lies behind."""
    differs = cv2.morphologyEx(
        (_strongest(cv2.absdiff(scene, other)) > threshold).view(np.uint8), cv2.MORPH_OPEN, _disc(1)
    )
    scene, own_edges, other_edges = scene.copy(), _edges(scene), _edges(other)
    for place, own in _groups(differs, 2, differs.size / 2500):
        rim = _rim(own)
        if other_edges[place][rim].sum() < _GHOST_EDGES * own_edges[place][rim].sum():
            grown = cv2.dilate(own.view(np.uint8), _disc(2)) > 0
            scene[place][grown] = other[place][grown]
    return scene


def _objects(frame: Array, neighbour: Array, scene: Array, scene_edges: Array, threshold: float) -> Array | None:
    contrast = _strongest(cv2.absdiff(frame, scene))
    differs = contrast > threshold
    if differs.mean() > _MOST_FOREGROUND:
        return None
    solid = cv2.morphologyEx((differs & ~_shadow(frame, scene, differs)).view(np.uint8), cv2.MORPH_OPEN, _disc(1))
    # Leaves in the wind and a shaking mast only shift what the scene has a pixel away.
    brighter, darker = cv2.subtract(frame, cv2.dilate(scene, _disc(1))), cv2.subtract(cv2.erode(scene, _disc(1)), frame)
    is_new = _strongest(cv2.max(brighter, darker)) > threshold
    stirs, edges = _strongest(cv2.absdiff(frame, neighbour)) > threshold, _edges(frame)
    found: list[tuple[float, ...]] = []
    for place, own in _figures(solid, contrast):
        x, y, w, h = cv2.boundingRect(own.view(np.uint8))
        x, y, rim = x + place[1].start - 0.5, y + place[0].start - 0.5, _rim(own)
        # A place that something has left differs too. But nothing stirs there, and its outline is in the scene.
        has_outline = _GHOST_EDGES * edges[place][rim].sum() > scene_edges[place][rim].sum()
        is_object = is_new[place][own].mean() > _LEAST_NEW and (has_outline or stirs[place][own].mean() > _LEAST_STIR)
        is_inside = any(a <= x and b <= y and x + w <= a + c and y + h <= b + d for a, b, c, d in found)
        if is_object and min(w, h) >= 3 and not is_inside:
            found.append((x, y, w, h))
    return np.array(found, np.float64).reshape(-1, 4)


def _figures(solid: Array, contrast: Array) -> Iterator[tuple[Place, Array]]:
    least_pixels = solid.size / 2500
    for place, whole in _groups(solid, 3, least_pixels):
        # Soft shadows, reflections and a video's ringing are faint beside the object that causes them.
        strong = whole & (contrast[place] > _FAINT_SHARE * np.percentile(contrast[place][whole], 75))
        for figure in [figure for row in _in_a_queue(strong, _SPLITS) for figure in _side_by_side(row, _SPLITS)]:
            _, _, w, h = cv2.boundingRect(figure.view(np.uint8))
            if figure.sum() >= least_pixels and (figure.sum() >= _LEAST_FILL * w * h or h > w):
                yield place, figure
                continue
            # One wide object would fill more of its box, so these are several that nearly touch.
            cores = cv2.morphologyEx(figure.view(np.uint8), cv2.MORPH_OPEN, _disc(1))
            for (rows, columns), part in _groups(cores, 1, least_pixels):
                top, left = place[0].start + rows.start, place[1].start + columns.start
                yield (slice(top, top + part.shape[0]), slice(left, left + part.shape[1])), part


def _side_by_side(mask: Array, splits: int) -> list[Array]:
    """Cuts a group at the thin place between upright figures. The parts of a vehicle would not be upright."""
    parts = [part for side in _halves(mask) for part in _side_by_side(side, splits - 1)] if splits else []
    return parts if sum(part.sum() for part in parts if _is_upright(part)) > 0.6 * mask.sum() else [mask]


def _in_a_queue(mask: Array, splits: int) -> list[Array]:
    """Cuts a group at the thin places between vehicles that follow each other up the picture, or drive abreast."""
    if not splits:
        return [mask]
    for halves in ([half.T.copy() for half in _halves(mask.T)], _halves(mask)):
        parts = [part for half in halves for part in _in_a_queue(half, splits - 1)]
        if sum(part.sum() for part in parts if _is_like_a_vehicle(part)) > 0.9 * mask.sum():
            return parts
    return [mask]


def _halves(mask: Array) -> list[Array]:
    """Gives the parts left and right of a group's thinnest place, or none if it has no waist."""
    heights = np.convolve(mask.sum(axis=0), [0.25, 0.5, 0.25], "same")
    lower_peak = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    depths = np.where(lower_peak > 0.35 * heights.max(), heights / np.maximum(lower_peak, 1e-9), 1)
    cut = int(depths.argmin())
    if depths[cut] > _VALLEY_SHARE:
        return []
    is_left = np.arange(mask.shape[1]) < cut
    return [mask & is_left, mask & ~is_left]


def _is_upright(mask: Array) -> bool:
    _, _, width, height = cv2.boundingRect(mask.view(np.uint8))
    return height >= _UPRIGHT * width


def _is_like_a_vehicle(mask: Array) -> bool:
    _, _, width, height = cv2.boundingRect(mask.view(np.uint8))
    narrowest, widest = _VEHICLE_SHAPES
    return bool(narrowest * height <= width <= widest * height and mask.sum() >= _VEHICLE_FILL * width * height)


def _groups(mask: Array, reach: int, least_pixels: float) -> Iterator[tuple[Place, Array]]:
    """Those that `reach` joins, the largest first: where each lies, and its pixels there."""
    count, groups, extents, _ = cv2.connectedComponentsWithStats(cv2.dilate(mask, _disc(reach)))
    for group in sorted(range(1, count), key=lambda group: -extents[group, cv2.CC_STAT_AREA]):
        left, top, width, height, area = extents[group]
        if area < least_pixels:
            break
        place = slice(top, top + height), slice(left, left + width)
        own = (groups[place] == group) & (mask[place] > 0)
        if own.sum() >= least_pixels:
            yield place, own


def _shadow(frame: Array, scene: Array, differs: Array) -> Array:
    """A shadow darkens all three colours alike, and only so far."""
    ratios = (frame[differs] + np.float32(4)) / (scene[differs] + np.float32(4))
    low, high = np.minimum.reduce(list(ratios.T)), np.maximum.reduce(list(ratios.T))
    shadow = np.zeros_like(differs)
    shadow[differs] = (low > 0.55) & (high < 0.92) & (high - low < 0.09)
    return shadow


def _exposed_like(image: Array, model: Array) -> Array:
    gain = float(np.median((model[::8, ::8, 1] + 8.0) / (image[::8, ::8, 1] + 8.0)))
    return image if abs(gain - 1) < 0.02 else cv2.convertScaleAbs(image, alpha=gain)


def _without_blends(scene: Array, stack: Array, threshold: float) -> Array:
    """Puts a pixel's most frequent colour where the scene has a blend of passing things, which hardly a frame shows.

    In a busy lane the road shows less than half of the time. It keeps coming back, which someone who waits does not.
    """

    def shown(picture: Array) -> Array:
        return np.array([_strongest(cv2.absdiff(picture, frame)) <= threshold / 2 for frame in stack])

    votes = np.array([shown(frame).sum(axis=0, dtype=np.uint8) for frame in stack])
    commonest = np.take_along_axis(stack, votes.argmax(axis=0)[None, ..., None], axis=0)[0]
    is_shown = shown(commonest)
    returns = (is_shown[1:] & ~is_shown[:-1]).sum(axis=0)
    is_blend = (shown(scene).sum(axis=0) < _BLEND_SHARE * votes.max(axis=0)) & (returns >= _LEAST_RETURNS)
    return np.where(is_blend[..., None], commonest, scene)


def _median(stack: Array) -> Array:
    return np.asarray(np.sort(stack, axis=0, kind="stable")[len(stack) // 2])


def _edges(image: Array) -> Array:
    return _strongest(cv2.morphologyEx(image, cv2.MORPH_GRADIENT, _disc(1)))


def _rim(mask: Array) -> Array:
    return cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_GRADIENT, _disc(1)) > 0


def _strongest(image: Array) -> Array:
    blue, green, red = cv2.split(image)
    return cv2.max(cv2.max(blue, green), red)


def _grey(image: Array) -> Array:
    return cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)


def _disc(radius: int) -> Array:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)
