"""Finds out which camera's pixels a label file is in, and scales its boxes to that camera's size."""

from collections import Counter

from evmill.arrays import Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.records import EDGE, Box, BoxFile, FileBox, drain


def view_sizes(calibration: Calibration) -> dict[str, Size]:
    """Gives the image size of each view that a sequence has. The first is the one that labels are usually drawn in."""
    sizes = {}
    if calibration.frame_camera:
        sizes["frame"] = calibration.frame_camera.size
    if calibration.event_camera:
        sizes["event"] = calibration.event_camera.size
    sizes["grid"] = calibration.grid_size
    return sizes


def likely_view(found: BoxFile, sizes: dict[str, Size], notes: Notes) -> str:
    """Tells which of the views in `sizes` a file's boxes were drawn in, where the user has not said."""
    stated_sizes = {image.size for image in found.images.values() if image.size}
    if found.view in sizes and (found.is_relative or stated_sizes <= {sizes[found.view]}):
        return found.view
    if found.is_timed and "event" in sizes:
        return "event"

    usual = next(iter(sizes))
    has_event_size = stated_sizes == {sizes.get("event")}
    if found.is_relative or not has_event_size or sizes["event"] == sizes[usual]:
        return usual
    if _is_scaled_copy(sizes["event"], sizes[usual]):
        raise EvmillError(
            f"{found.path}: its images are {_text(sizes['event'])}, which is the event camera's size, and also a "
            f"scaled copy of the {_text(sizes[usual])} frames. Set `view` (--view for a review) to event or frame."
        )
    notes.holds(f"{found.path}: its images are {_text(sizes['event'])}, so they are taken as the event camera's.")
    return "event"


def at_size(found: BoxFile, size: Size, drawn_on: Size | None, notes: Notes) -> list[FileBox]:
    """Takes the boxes out of `found`, and gives them scaled to an image of this size.

    `drawn_on` is the size that the user says they were drawn at. Without it, a stretched image is an error.
    """
    boxes = []
    scaled_counts = Counter[Size]()
    for box in drain(found.boxes):
        image = found.images[box.image]
        drawn_size = drawn_on if drawn_on and not found.is_relative else image.size
        if not drawn_size or drawn_size == size:
            boxes.append(box)
            continue

        if not found.is_relative:
            if not drawn_on and not _is_scaled_copy(drawn_size, size):
                raise _stretched(image.place, drawn_size, size)
            scaled_counts[drawn_size] += 1
        boxes.append(box._replace(box=_scaled(box.box, drawn_size, size)))

    for drawn_size, count in scaled_counts.items():
        why = f"they were drawn at {_text(drawn_size)}, and are scaled to {_text(size)}"
        notes.repair(found.path, count, "boxes", why)
    if boxes and all(max(box.box) <= 1 for box in boxes):
        raise EvmillError(f"{boxes[0].place}: all boxes lie within one pixel. They must be in pixels, not fractions.")
    return boxes


def is_outside(box: FileBox, size: Size) -> bool:
    """Tells whether a box lies wholly outside an image of this size."""
    left, top, width, height = box.box
    is_beside = left >= size[0] - EDGE or left + width <= -EDGE
    is_above_or_below = top >= size[1] - EDGE or top + height <= -EDGE
    return is_beside or is_above_or_below


def _scaled(box: Box, old_size: Size, new_size: Size) -> Box:
    """Scales a box with its image, whose edges stay where they are."""
    left, top, width, height = box
    x_scale = new_size[0] / old_size[0]
    y_scale = new_size[1] / old_size[1]
    left = (left + EDGE) * x_scale - EDGE
    top = (top + EDGE) * y_scale - EDGE
    return left, top, width * x_scale, height * y_scale


def _stretched(place: str, drawn_size: Size, size: Size) -> EvmillError:
    """Makes the error for an image whose aspect ratio is not the camera's."""
    return EvmillError(
        f"{place}: the image is {_text(drawn_size)}, which is no scaled copy of the camera's {_text(size)}. "
        f"Check `view`, or if it was stretched, set `size: [{drawn_size[0]}, {drawn_size[1]}]` under `labels`."
    )


def _is_scaled_copy(size: Size, other: Size) -> bool:
    """Tells whether two sizes have one aspect ratio, to within a pixel of the smaller one."""
    width, height = min(size, other)
    large_width, large_height = max(size, other)
    height_error = abs(height - large_height * width / large_width)
    if height_error <= 1:
        return True
    width_error = abs(width - large_width * height / large_height)
    return width_error <= 1


def _text(size: Size) -> str:
    return f"{size[0]}x{size[1]}"
