"""Shows a sequence in Rerun, or saves it as a file."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.outputs.viewing.films import SUFFIXES, save_film


def show_sequence(
    sequence: Sequence,
    save: Path | None,
    start_s: float = 0,
    seconds: float | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[str]:
    """Saves a file of the kind that `save` names, or else opens a window until it is closed. Returns warnings."""
    suffix = save.suffix.lower() if save else ".rrd"
    if save is not None and (suffix not in (".rrd", *SUFFIXES) or save.is_dir()):
        raise EvmillError(f"{save} is no name for a view. Give one that ends in .mp4, .gif, .png or .rrd.")
    if suffix == ".rrd" and find_spec("rerun") is None:
        raise EvmillError('Rerun needs its extra: `pip install ".[view]"` in a checkout. `--save FILE.mp4` does not.')
    if save is None and sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        raise EvmillError("There is no display. Write a video with `--save FILE.mp4`, or for Rerun `--save FILE.rrd`.")
    rows = _rows(sequence, start_s, seconds)
    if save is not None:
        save.parent.mkdir(parents=True, exist_ok=True)
    warnings = []
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=save.parent if save else None) as scratch:
        path = Path(scratch, f"sequence{suffix}")
        if suffix == ".rrd":
            from evmill.outputs.viewing.recording import write_recording

            warnings = write_recording(sequence, rows, path, progress)
        else:
            save_film(sequence, rows, path, progress)
        if save is not None:
            path.replace(save)
        else:
            _open_window(path)
    return warnings


def _open_window(path: Path) -> None:
    quiet = os.environ | {"CI": "1"}  # the one switch for its analytics that leaves the user's settings alone
    if subprocess.run([sys.executable, "-m", "rerun", "--bind", "127.0.0.1", str(path)], env=quiet).returncode:
        raise EvmillError("Rerun's viewer failed. Write a file with `--save FILE.rrd`, and open it elsewhere.")


def _rows(sequence: Sequence, start_s: float, seconds: float | None) -> range:
    t_us = sequence.frames["t_us"].to_numpy()
    elapsed_s = (t_us - t_us[0]) / 1e6
    first, end = np.searchsorted(elapsed_s, [start_s, np.inf if seconds is None else start_s + seconds]).tolist()
    if first == end:
        raise EvmillError(f"{sequence.name} has no sample in that time. Its samples span {elapsed_s[-1]:.2f} s.")
    return range(first, end)
