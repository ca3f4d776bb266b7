"""Sets up a job's libraries. They read these settings when they are imported, so this module imports none of them."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

from evmill.layout import place_kernel_cache

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM")


def configure_libraries(library_threads: int) -> None:
    """Sets the environment variables for the libraries' threads, logging, memory pool and cache of compiled code."""
    for name in _THREAD_VARIABLES:
        os.environ[name] = str(library_threads)

    os.environ["OPENCV_LOG_LEVEL"] = "ERROR"
    os.environ["OPENCV_FFMPEG_LOGLEVEL"] = "0"

    # Arrow's own pool keeps tens of megabytes that it has freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    place_kernel_cache()


@contextmanager
def importing() -> Iterator[None]:
    """Pauses the garbage collector for a block of imports, and exempts all objects so far from later collections.

    Collecting garbage while modules load takes a fifth of a short job.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
