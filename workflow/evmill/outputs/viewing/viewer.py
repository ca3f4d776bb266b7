"""Writes a sequence as a Rerun recording, and opens it."""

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


def show_sequence(
    sequence: Sequence,
    save: Path | None,
    start_s: float = 0,
    seconds: float | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[str]:
    """Without `save`, it returns when the window is closed. Returns warnings."""
    if find_spec("rerun") is None:
        raise EvmillError('Viewing needs its extra. Install it with `pip install ".[view]"` in a checkout of evmill.')
    if save is None and sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        raise EvmillError(
            "There is no display. Write a file with `--save FILE.rrd`, and open it with `rerun FILE.rrd`."
        )
    if save is not None and (save.suffix != ".rrd" or save.is_dir()):
        raise EvmillError(f"{save} is no name for a Rerun file. Give one that ends in .rrd.")
    rows = _rows(sequence, start_s, seconds)
    from evmill.outputs.viewing.recording import write_recording

    if save is not None:
        save.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=save.parent if save else None) as scratch:
        path = Path(scratch, "sequence.rrd")
        warnings = write_recording(sequence, rows, path, progress)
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
