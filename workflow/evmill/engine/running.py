"""Runs one job. It builds aside, stamps the result, and swaps it in."""

import gc
import json
import os
import resource
import shutil
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from evmill.engine.files import output_files, raw_signature, sha256
from evmill.errors import DISK_FULL, EvmillError, is_disk_full
from evmill.steps.job import JOBS, Job


def read_order(key: str) -> dict[str, Any]:
    return dict(json.loads((JOBS / f"{key}.json").read_bytes()))


def runs_network(recipe: dict[str, Any]) -> bool:
    return bool({"torch", "onnxruntime"} & set(recipe["libraries"]))


def prepare(library_threads: int) -> None:
    """Sets what the libraries read when they are imported."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ[name] = str(library_threads)
    # Blosc's threads write their blocks in the order that they finish, which changes a file's bytes.
    os.environ |= {"BLOSC_NTHREADS": "1", "OPENCV_LOG_LEVEL": "ERROR", "OPENCV_FFMPEG_LOGLEVEL": "0"}
    if not os.access(Path(__file__).parent, os.W_OK):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(JOBS.with_name("numba").resolve()))


def load_step(rule: str) -> ModuleType:
    gc.disable()  # collecting while modules load takes a fifth of a short job
    try:
        return import_module(f"evmill.steps.{rule}")
    finally:
        gc.freeze()
        gc.enable()


def run_job(key: str, threads: int) -> int:
    """Returns the exit status. Only a network's library gets the threads; other steps use them themselves."""
    order = read_order(key)
    prepare(threads if runs_network(order["recipe"]) else 1)
    status = _attempt(key, order, threads)
    used = resource.getrusage(resource.RUSAGE_SELF)
    peak_mb = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    with suppress(OSError):
        print(f"It took {used.ru_utime + used.ru_stime:.2f} s of CPU and {peak_mb:.0f} MB.", flush=True)
    return status


def _attempt(key: str, order: dict[str, Any], threads: int) -> int:
    folder = Path(order["folder"])
    partial = folder.with_name(f".partial-{key}-{os.getpid()}")
    threading.Thread(target=_stop_when_orphaned, args=[order["owner"]], daemon=True).start()
    try:
        _build(key, order, partial, threads)
        _swap_in(partial, folder, order["shares_folder"])
        shutil.rmtree(JOBS.with_name("scratch") / key, ignore_errors=True)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        shutil.rmtree(partial, ignore_errors=True)
        cause = _changed_input(order) or _cause(error)
        with suppress(OSError):
            (JOBS / f"{key}.failing").write_text(cause, encoding="utf-8")
        (JOBS / f"{key}.failing").rename(JOBS / f"{key}.failed")
        with suppress(OSError):
            traceback.print_exc(file=sys.stdout)
            print(cause, file=sys.stderr)
        return 1
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return 0


def _build(key: str, order: dict[str, Any], partial: Path, threads: int) -> None:
    recipe = order["recipe"]
    inputs, files = ({role: Path(path) for role, path in order[kind].items()} for kind in ("inputs", "files"))
    job = Job(recipe["name"], recipe["params"], inputs, files, partial, threads, progress_file=JOBS / f"{key}.progress")
    job.input_keys, job.scratch = recipe["inputs"], JOBS.with_name("scratch") / key
    job.progress(0)
    partial.mkdir(parents=True)
    load_step(recipe["rule"]).run(job)
    if cause := _changed_input(order):
        raise EvmillError(cause)
    outputs = {name: sha256(partial / name) for name in output_files(partial, False)}
    stamp = {**recipe, "warnings": job.notes.warnings, "remarks": job.notes.remarks, "outputs": outputs}
    (partial / f"{key}.done").write_text(json.dumps(stamp, indent=1, sort_keys=True) + "\n")


def _swap_in(partial: Path, folder: Path, shares_folder: bool) -> None:
    """The old stamp goes first and the new one comes last, so no moment shows a stamp beside other files."""
    folder.mkdir(exist_ok=True)
    for stamp in folder.glob("*.done"):
        stamp.unlink()
    if not shares_folder:
        shutil.rmtree(folder)
        partial.rename(folder)
        return
    for file in (path for path in folder.iterdir() if not path.is_dir()):
        file.unlink()
    for file in sorted(partial.iterdir(), key=lambda path: path.suffix == ".done"):
        file.rename(folder / file.name)


def _changed_input(order: dict[str, Any]) -> str | None:
    for path, planned in order["signatures"].items():
        with suppress(OSError):
            if raw_signature(Path(path)) == planned:
                continue
        return f"{path} changed during the build. Build again once nothing is writing to it."
    return None


def _cause(error: Exception) -> str:
    if isinstance(error, EvmillError):
        return str(error)
    if is_disk_full(error) or is_disk_full(error.__context__ or ""):
        return DISK_FULL
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return f"This is a fault in evmill; please report it.\n{traceback.format_exc()}"


def _stop_when_orphaned(owner: list[Any]) -> None:
    """A job must not outlive a killed build, whose lock no longer protects it."""
    while owner[0] == socket.gethostname():
        with suppress(PermissionError):
            try:
                os.kill(owner[1], 0)
            except ProcessLookupError:
                os._exit(1)
        time.sleep(0.1)
