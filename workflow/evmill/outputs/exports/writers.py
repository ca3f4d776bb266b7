"""The export formats, and what each needs. Planning imports this, so a writer's module loads only when it writes."""

import importlib
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from evmill import plugins
from evmill.json_files import write_json

if TYPE_CHECKING:
    from evmill.outputs.exports.index import Index
    from evmill.outputs.exports.view import ExportView

SUMMARY = "index.evmill.json"
"""What the files that span sequences need to know of one view, so that writing them opens nothing large."""


@dataclass(frozen=True)
class Writer:
    """Every writer draws on the samples, their images and their labels. The `needs_` fields add to those."""

    module: str | None = None
    """In evmill.outputs.exports. Its `write_sequence` returns a summary, which its `write_index` gets back."""
    plugin: plugins.Exporter | None = None
    by_sequence: bool = False
    """Each sequence has a folder of its own. Other layouts put the split first, so they need the splits."""
    cameras: tuple[str, ...] = ()
    """Those that a sequence must have: `event`, `frame`."""
    has_right: bool = True
    """The layout has a place for the right side of a stereo rig."""
    has_one_image: bool = False
    """It holds one image for each sample, of the kind that `images` names."""
    needs_labels: bool = True
    needs_masks: bool = False
    needs_events: bool = False
    needs_dense: bool = False
    """Depth, flow and the LiDAR's calibration."""
    needs_tables: bool = False
    """IMU and GNSS."""
    needs_tags: bool = False
    needs_everything: bool = False
    """All that the Python API can read of a sequence."""

    def write_sequence(self, view: "ExportView", out: Path) -> None:
        if self.plugin:
            self.plugin(view.sequence, out)
        elif self._takes(view):
            write_json(out / SUMMARY, self._code().write_sequence(view, out) or {})

    def write_index(self, index: "Index", out: Path) -> None:
        """The files that span sequences."""
        if self.module and hasattr(self._code(), "write_index"):
            self._code().write_index(index, out)

    def _takes(self, view: "ExportView") -> bool:
        """Tells whether the export takes a view, and notes why not."""
        if view.side == "right" and not self.has_right:
            view.notes.remark("This layout has no place for a right side.")
            return False
        for camera in [*self.cameras, "event"] if view.choice.window_ms else self.cameras:
            if getattr(view.sequence.calibration, f"{camera}_camera") is None:
                view.notes.omitted(f"It has no {camera} camera, so this export leaves it out.")
                return False
        if self.has_one_image and not view.choice.window_ms and view.choice.images != view.image_kind:
            view.notes.omitted(
                f"It has no {view.choice.images} images, so this export leaves it out. Add one with "
                f"`images: {view.image_kind}` for it."
            )
            return False
        if self.needs_labels and not len(view.labelled):
            view.notes.remark("No frame is labelled, so this export holds none of them.")
        return True

    def _code(self) -> ModuleType:
        return importlib.import_module(f"evmill.outputs.exports.{self.module}")


BUILT_IN = {
    "openlabel": Writer("openlabel", by_sequence=True, has_one_image=True),
    "yolo": Writer("yolo", by_sequence=True, needs_masks=True, has_one_image=True),
    "coco": Writer("coco", by_sequence=True, needs_masks=True, has_one_image=True),
    "tumtraf": Writer("tumtraf", needs_tags=True),
    "mot": Writer("mot", has_one_image=True),
    "emot": Writer("mot", has_one_image=True),
    "kitti": Writer("kitti", has_one_image=True, has_right=False, needs_dense=True),
    "dsec": Writer("dsec", cameras=("event",), needs_labels=False, needs_events=True, needs_dense=True),
    "dsec-mod": Writer("dsec_mod", cameras=("event", "frame"), has_right=False, needs_events=True),
    "cosec": Writer(
        "cosec",
        cameras=("frame",),
        needs_labels=False,
        needs_events=True,
        needs_dense=True,
        needs_tables=True,
        needs_tags=True,
    ),
    "prophesee": Writer("prophesee", cameras=("event",), has_right=False, needs_events=True),
}


def writer_of(name: str) -> Writer:
    """The settings have checked the name."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    return Writer(plugin=plugins.EXPORTERS[name], by_sequence=True, needs_tags=True, needs_everything=True)
