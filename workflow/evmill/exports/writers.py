"""The export formats, and what each needs. Planning imports this, so a writer's module loads only when it writes."""

import importlib
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from evmill import plugins
from evmill.errors import EvmillError

if TYPE_CHECKING:
    from evmill.dataset.reader import Dataset
    from evmill.exports.view import Choice, View


@dataclass(frozen=True)
class Writer:
    """Every writer draws on the samples, their images and their labels. The `needs_` fields add to those."""

    module: str | None = None
    """In evmill.exports. It has `write_sequence`, and may have `write_index`."""
    plugin: plugins.Exporter | None = None
    by_sequence: bool = False
    """Each sequence has a folder of its own. Other layouts put the split first, so they need the splits."""
    needs_events: bool = False
    needs_dense: bool = False
    """Depth, flow and the LiDAR's calibration."""
    needs_tables: bool = False
    """IMU, GNSS and the other sensor tables."""
    needs_tags: bool = False
    needs_everything: bool = False
    """All that the Python API can read of a sequence."""
    fixed: tuple[str, ...] = ()
    """The options of `exports` that the layout leaves no choice in."""

    @property
    def NEEDS(self) -> tuple[str, ...]:
        return getattr(self._code(), "NEEDS", ()) if self.module else ()

    def write_sequence(self, view: "View", out: Path) -> None:
        if self.plugin:
            self.plugin(view.sequence, out)
        else:
            self._code().write_sequence(view, out)

    def write_index(self, dataset: "Dataset", choice: "Choice", out: Path) -> None:
        """The files that span sequences."""
        if self.module and hasattr(self._code(), "write_index"):
            self._code().write_index(dataset, choice, out)

    def _code(self) -> ModuleType:
        return importlib.import_module(f"evmill.exports.{self.module}")


_ALL_OPTIONS = ("images", "labels", "window_ms")
_IMAGE_OPTIONS = ("images", "window_ms")
BUILT_IN = {
    "openlabel": Writer("openlabel", by_sequence=True),
    "yolo": Writer("yolo", by_sequence=True),
    "coco": Writer("coco", by_sequence=True),
    "tumtraf": Writer("tumtraf", needs_tags=True, fixed=_ALL_OPTIONS),
    "mot": Writer("mot"),
    "emot": Writer("mot"),
    "dsec": Writer("dsec", needs_events=True, needs_dense=True, fixed=_IMAGE_OPTIONS),
    "dsec-mod": Writer("dsec_mod", needs_events=True, fixed=_ALL_OPTIONS),
    "cosec": Writer(
        "cosec", needs_events=True, needs_dense=True, needs_tables=True, needs_tags=True, fixed=_ALL_OPTIONS
    ),
    "prophesee": Writer("prophesee", needs_events=True, fixed=_IMAGE_OPTIONS),
}


def writer_of(name: str) -> Writer:
    if name in BUILT_IN:
        return BUILT_IN[name]
    if name not in plugins.EXPORTERS:
        known = ", ".join(map(repr, [*BUILT_IN, *sorted(plugins.EXPORTERS)]))
        raise EvmillError(f"the export is {name[:60]!r}, but should be {known}, or one that a plug-in adds.")
    return Writer(
        plugin=plugins.EXPORTERS[name],
        by_sequence=True,
        needs_events=True,
        needs_dense=True,
        needs_tables=True,
        needs_tags=True,
        needs_everything=True,
        fixed=_ALL_OPTIONS,
    )
