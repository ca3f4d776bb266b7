"""What plug-ins have added. `evmill.extend` fills these tables, and the rest of evmill looks things up in them."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

Reader = Callable[[Path], tuple[tuple[int, int], Iterable[Any]]]
"""Gives a file's sensor size, and its events in chunks of (t_us, x, y, polarity) arrays."""
Detector = Callable[[Any], Iterable[tuple[Sequence[float], float, str]]]
"""Gives (left, top, width, height), score and class name for each object in an RGB frame."""
Exporter = Callable[[Any, Path], None]
"""Writes one sequence of the Python API into a folder."""

READERS: dict[str, Reader] = {}
"""By the suffix of the files that each reads, in lower case and with its dot."""
DETECTORS: dict[str, Detector] = {}
EXPORTERS: dict[str, Exporter] = {}
