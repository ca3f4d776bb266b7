"""Lists the export formats, and what each needs.

Planning a build imports this, so a format's own module is loaded only when it writes.
"""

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
"""The file that tells what the files that span sequences need to know of one view, so that nothing large is opened."""


@dataclass(frozen=True)
class Writer:
    """Describes an export format, and calls the code that writes it.

    Every format draws on the samples, their images and their labels. The `needs_` fields say what else it reads.
    """

    module: str | None = None
    """The format's module in this package. Its `write_sequence` returns a summary, which its `write_index` reads."""
    plugin: plugins.Exporter | None = None
    by_sequence: bool = False
    """Each sequence has a folder of its own. Other layouts put the split first, so they need the splits."""
    cameras: tuple[str, ...] = ()
    """The cameras that a sequence must have: `event`, `frame` or both."""
    has_right: bool = True
    """The layout has a place for the right side of a stereo rig."""
    has_one_image: bool = False
    """The layout holds one image for each sample, of the kind that `images` names."""
    needs_labels: bool = True
    needs_masks: bool = False
    needs_events: bool = False
    needs_dense: bool = False
    """The format reads depth, flow and the LiDAR's calibration."""
    needs_tables: bool = False
    """The format reads the IMU and GNSS."""
    needs_tags: bool = False
    needs_everything: bool = False
    """The format may read all that the Python API can read of a sequence."""

    def write_sequence(self, view: "ExportView", out: Path) -> None:
        """Writes one view's files and its summary, unless the format has no place for that view."""
        if self.plugin:
            self.plugin(view.sequence, out)
        elif self._takes(view):
            summary = self._import_module().write_sequence(view, out)
            write_json(out / SUMMARY, summary or {})

    def write_index(self, index: "Index", out: Path) -> None:
        """Writes the files that span sequences, if the format has any."""
        if not self.module:
            return
        module = self._import_module()
        if hasattr(module, "write_index"):
            module.write_index(index, out)

    def _takes(self, view: "ExportView") -> bool:
        """Tells whether the export takes a view, and notes why not."""
        if view.side == "right" and not self.has_right:
            view.notes.remark("This layout has no place for a right side.")
            return False

        choice = view.choice
        cameras = (*self.cameras, "event") if choice.window_ms else self.cameras
        for camera in cameras:
            if getattr(view.sequence.calibration, f"{camera}_camera") is None:
                view.notes.omitted(f"It has no {camera} camera, so this export leaves it out.")
                return False

        if self.has_one_image and not choice.window_ms and choice.images != view.image_kind:
            view.notes.omitted(
                f"It has no {choice.images} images, so this export leaves it out. Add one with "
                f"`images: {view.image_kind}` for it."
            )
            return False

        if self.needs_labels and not len(view.labelled):
            view.notes.remark("No frame is labelled, so this export holds none of them.")
        return True

    def _import_module(self) -> ModuleType:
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
    """Gives the writer of a built-in format or of a plug-in. The settings have checked that the name exists."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    return Writer(plugin=plugins.EXPORTERS[name], by_sequence=True, needs_tags=True, needs_everything=True)
