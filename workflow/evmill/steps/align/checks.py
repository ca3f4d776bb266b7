"""Stops a sequence whose cameras cannot be those of its rig."""

from evmill.arrays import Size
from evmill.artifacts.sensors import FilteredEvents, Frames
from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.orientation import Orientation
from evmill.geometry.rig import Calibration
from evmill.steps.align.stated import stated_mounting
from evmill.steps.scopes import CameraPair


def check_sizes(events: FilteredEvents | None, frames: Frames | None, calibration: Calibration, name: str) -> None:
    """Stops unless the sequence has the same cameras as its rig's calibration, with the same sizes."""
    _check_size(name, "frames", frames.size if frames else None, calibration.frame_camera)
    _check_size(name, "events", events.stored.size if events else None, calibration.event_camera)


def check_mounting(view: CameraPair) -> None:
    """Stops at a `flip` or a `turn` that the sequence which calibrates the rig does not have."""
    own = stated_mounting(view)
    source_views = view.rig.sources[0].views if view.rig.sources else []
    for source in source_views:
        if source.side != view.side:
            continue
        rig_frames, rig_events = stated_mounting(source).orientations
        _check_orientation(view.name, "frames", own.frames, rig_frames, source.name)
        _check_orientation(view.name, "events", own.events, rig_events, source.name)


def _check_size(name: str, kind: str, size: Size | None, camera: Camera | None) -> None:
    rig_size = camera.size if camera else None
    if size != rig_size:
        raise EvmillError(
            f"{name}: its {kind} are {_in_words(size)}, but its rig's are {_in_words(rig_size)}. "
            "Give it a rig of its own."
        )


def _in_words(size: Size | None) -> str:
    return f"{size[0]}x{size[1]}" if size else "absent"


def _check_orientation(name: str, kind: str, stated: Orientation | None, rigs: Orientation, source_name: str) -> None:
    if stated is not None and stated != rigs:
        raise EvmillError(
            f"{name}: its {kind} have another `flip` or `turn` than those of {source_name}, which "
            "calibrates its rig. State the same there, or give it a `rig` of its own."
        )
