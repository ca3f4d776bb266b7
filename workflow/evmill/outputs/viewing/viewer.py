"""Shows a sequence in Rerun, or saves it as a file."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.extras import need_extra
from evmill.outputs.viewing.films import SUFFIXES, Progress, save_film

_RERUN_SUFFIX = ".rrd"


def show_sequence(
    sequence: Sequence,
    save: Path | None,
    start_s: float = 0,
    seconds: float | None = None,
    progress: Progress = lambda done, total: None,
) -> list[str]:
    """Saves a file of the kind that `save` names, or else opens a window until it is closed, and gives any warnings.

    `start_s` counts from the sequence's first sample.
    """
    suffix = save.suffix.lower() if save else _RERUN_SUFFIX
    _check_request(save, suffix)
    rows = _rows_between(sequence, start_s, np.inf if seconds is None else start_s + seconds)
    if save is not None:
        save.parent.mkdir(parents=True, exist_ok=True)

    # The file is written beside its place and moved there when it is whole.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=save.parent if save else None) as scratch:
        path = Path(scratch, f"sequence{suffix}")
        warnings = _write(sequence, rows, path, progress)
        if save is None:
            _open_window(path)
        else:
            path.replace(save)
    return warnings


def _check_request(save: Path | None, suffix: str) -> None:
    """Refuses an unknown kind of file, and whatever needs Rerun or a display where there is none."""
    if save is not None and (suffix not in (_RERUN_SUFFIX, *SUFFIXES) or save.is_dir()):
        raise EvmillError(f"{save} is no name for a view. Give one that ends in .mp4, .gif, .png or .rrd.")
    if suffix == _RERUN_SUFFIX:
        need_extra("view", "Rerun", advice="`--save FILE.mp4` works without it.")
    has_display = sys.platform != "linux" or "DISPLAY" in os.environ or "WAYLAND_DISPLAY" in os.environ
    if save is None and not has_display:
        raise EvmillError("There is no display. Write a video with `--save FILE.mp4`, or for Rerun `--save FILE.rrd`.")


def _rows_between(sequence: Sequence, start_s: float, end_s: float) -> range:
    """Gives the rows of the samples in a span of time, and refuses a span without any."""
    t_us = sequence.frames["t_us"].to_numpy()
    elapsed_s = (t_us - t_us[0]) / 1e6
    first, end = np.searchsorted(elapsed_s, [start_s, end_s]).tolist()
    if first == end:
        raise EvmillError(f"{sequence.name} has no sample in that time. Its samples span {elapsed_s[-1]:.2f} s.")
    return range(first, end)


def _write(sequence: Sequence, rows: range, path: Path, progress: Progress) -> list[str]:
    """Writes the kind of file that the path's suffix names, and gives any warnings."""
    if path.suffix == _RERUN_SUFFIX:
        from evmill.outputs.viewing.recording import write_recording

        return write_recording(sequence, rows, path, progress)
    save_film(sequence, rows, path, progress)
    return []


def _open_window(path: Path) -> None:
    """Opens a recording in Rerun's viewer, and waits until that is closed."""
    command = [sys.executable, "-m", "rerun", "--bind", "127.0.0.1", str(path)]
    environment = os.environ | {"CI": "1"}  # the one switch for its analytics that leaves the user's settings alone
    if subprocess.run(command, env=environment).returncode:
        raise EvmillError("Rerun's viewer failed. Write a file with `--save FILE.rrd`, and open it elsewhere.")
