"""How a job's libraries are set up. They read these settings when they are imported, so this imports none of them."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from evmill.layout import STATE


def prepare(library_threads: int) -> None:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ[name] = str(library_threads)
    os.environ |= {"OPENCV_LOG_LEVEL": "ERROR", "OPENCV_FFMPEG_LOGLEVEL": "0"}
    # Arrow's own pool keeps tens of megabytes that it has freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    place_kernel_cache()


def place_kernel_cache() -> None:
    """numba refuses to import a cached kernel that it has nowhere to store."""
    if not os.access(Path(__file__).parent, os.W_OK):
        os.environ.setdefault("NUMBA_CACHE_DIR", str((STATE / "numba").resolve()))


@contextmanager
def importing() -> Iterator[None]:
    """Collecting garbage while modules load takes a fifth of a short job."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
