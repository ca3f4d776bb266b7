"""Which camera's pixels a label file speaks of, and at what size."""

from collections import Counter

from evmill.arrays import Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.records import EDGE, BoxFile, FileBox


def view_sizes(calibration: Calibration) -> dict[str, Size]:
    """The first is the usual one."""
    cameras = {"frame": calibration.frame_camera, "event": calibration.event_camera}
    return {view: camera.size for view, camera in cameras.items() if camera} | {"grid": calibration.grid_size}


def likely_view(found: BoxFile, sizes: dict[str, Size], notes: Notes) -> str:
    stated = {image.size for image in found.images.values() if image.size}
    if found.view in sizes and (found.is_relative or stated <= {sizes[found.view]}):
        return found.view
    if found.is_timed and "event" in sizes:
        return "event"
    usual = next(iter(sizes))
    if found.is_relative or usual == "event" or stated != {sizes.get("event")} or stated == {sizes[usual]}:
        return usual
    if _has_shape_of(sizes["event"], sizes[usual]):
        raise EvmillError(
            f"{found.path}: its images are {_text(sizes['event'])}, which is the event camera's size, and also a "
            f"scaled copy of the {_text(sizes[usual])} frames. Set `view` (--view for a review) to event or frame."
        )
    notes.holds(f"{found.path}: its images are {_text(sizes['event'])}, so they are taken as the event camera's.")
    return "event"


def at_size(found: BoxFile, size: Size, drawn_on: Size | None, notes: Notes) -> list[FileBox]:
    """The boxes in an image of this size. `drawn_on` is the user's word for the size that they were drawn at."""
    scaled, counts = [], Counter[Size]()
    for box in found.boxes:
        image = found.images[box.image]
        own = image.size if found.is_relative else drawn_on or image.size
        if own and own != size:
            if not (found.is_relative or drawn_on or _has_shape_of(own, size)):
                raise EvmillError(
                    f"{image.place}: the image is {_text(own)}, which is no scaled copy of the camera's {_text(size)}. "
                    f"Check `view`, or if it was stretched, set `size: [{own[0]}, {own[1]}]` under `labels`."
                )
            counts[own] += not found.is_relative
            (x, y, width, height), across, down = box.box, size[0] / own[0], size[1] / own[1]
            box = box._replace(
                box=((x + EDGE) * across - EDGE, (y + EDGE) * down - EDGE, width * across, height * down)
            )
        scaled.append(box)
    for own, count in counts.items():
        notes.repair(found.path, count, "boxes", f"they were drawn at {_text(own)}, and are scaled to {_text(size)}")
    if scaled and all(max(box.box) <= 1 for box in scaled):
        raise EvmillError(f"{scaled[0].place}: all boxes lie within one pixel. They must be in pixels, not fractions.")
    return scaled


def is_outside(box: FileBox, size: Size) -> bool:
    x, y, width, height = box.box
    return x >= size[0] - EDGE or y >= size[1] - EDGE or x + width <= -EDGE or y + height <= -EDGE


def _has_shape_of(size: Size, other: Size) -> bool:
    """Within the rounding of the smaller one's sides."""
    (width, height), (wide, high) = sorted([size, other])
    return abs(height - high * width / wide) <= 1 or abs(width - wide * height / high) <= 1


def _text(size: Size) -> str:
    return f"{size[0]}x{size[1]}"
