"""Runs one job. It builds aside, stamps the result, and swaps it in."""

import inspect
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

from evmill.artifacts.base import JobNotes
from evmill.engine.digests import digest_of
from evmill.engine.files import output_files, raw_signature, sha256
from evmill.engine.processes.guard import only_declared
from evmill.engine.processes.libraries import importing
from evmill.engine.processes.orders import JOBS, Order, read_call, read_order
from evmill.engine.stamps import read_stamp, stamps_in, swap_in, withdraw, write_stamp
from evmill.engine.task import Task
from evmill.errors import DISK_FULL, EvmillError, is_disk_full
from evmill.layout import STATE
from evmill.plugins import load_plugins, place_in_plugin, told


def run_job(key: str, threads: int) -> int:
    """Returns the exit status."""
    status = _attempt(read_order(key), threads)
    used = resource.getrusage(resource.RUSAGE_SELF)
    peak_mb = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    with suppress(OSError):
        print(f"It took {used.ru_utime + used.ru_stime:.2f} s of CPU and {peak_mb:.0f} MB.", flush=True)
    return status


def _attempt(order: Order, threads: int) -> int:
    partial = Path(order.folder).with_name(f".partial-{order.key}-{os.getpid()}")
    threading.Thread(target=_stop_when_orphaned, args=order.owner, daemon=True).start()
    try:
        read = _input_contents(order)
        if not (order.may_keep and _keep(order, read)):
            _build(order, read, partial, threads)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        shutil.rmtree(partial, ignore_errors=True)
        cause = _changed_input(order) or _cause(error)
        with suppress(OSError):
            (JOBS / f"{order.key}.failing").write_text(cause, encoding="utf-8")
        (JOBS / f"{order.key}.failing").rename(JOBS / f"{order.key}.failed")
        with suppress(OSError):
            traceback.print_exc(file=sys.stdout)
            print(cause, file=sys.stderr)
        return 1
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return 0


def _input_contents(order: Order) -> dict[str, str]:
    contents = {}
    for role, (path, part) in order.inputs.items():
        if (stamp := read_stamp(Path(path))) is None:
            raise EvmillError(f"{path} went missing during the build. Build again.")
        contents[role] = stamp["content"][part]
    return contents


def _keep(order: Order, read: dict[str, str]) -> bool:
    """Stamps the old files anew, if they were made from the same bytes."""
    paths = stamps_in(Path(order.folder))
    stamp = read_stamp(paths[0]) if paths else None
    if stamp is None or stamp.get("read") != read:
        return False
    (JOBS / f"{order.key}.kept").touch()
    withdraw(paths[0])
    listing = paths[0].with_suffix(".was")
    write_stamp(listing, stamp | order.recipe)
    listing.rename(order.stamp)
    return True


def _build(order: Order, read: dict[str, str], partial: Path, threads: int) -> None:
    task = Task(order.recipe["name"], threads, scratch=STATE / "scratch" / order.key, inputs_digest=digest_of(read))
    task.progress_file = JOBS / f"{order.key}.progress"
    task.progress(0)
    partial.mkdir(parents=True)
    if order.uses_plugins:
        load_plugins()
    with importing():
        import_module(order.module)
    call = read_call(order.key)
    own = {"out": call.output(partial)}
    if "task" in inspect.signature(call.function).parameters:
        own["task"] = task
    with only_declared([partial, *order.readable], order.files):
        call.function(**call.arguments, **own)
    if cause := _changed_input(order):
        raise EvmillError(cause)
    outputs = {name: sha256(partial / name) for name in output_files(partial)}
    notes = task.notes.as_dict()
    content = {"": digest_of(outputs), JobNotes.part: digest_of(notes), **call.output(partial).parts()}
    stamp = order.recipe | order.made_with | notes | {"read": read, "outputs": outputs, "content": content}
    write_stamp(partial / order.stamp.name, stamp)
    swap_in(partial, order.stamp)
    shutil.rmtree(task.scratch, ignore_errors=True)


def _changed_input(order: Order) -> str | None:
    for path, planned in order.signatures.items():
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
    if place_in_plugin(error):
        return told(error)
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return f"This is a fault in evmill; please report it.\n{traceback.format_exc()}"


def _stop_when_orphaned(host: str, process: int) -> None:
    """A job must not outlive a killed build, whose lock no longer protects it."""
    while host == socket.gethostname():
        with suppress(PermissionError):
            try:
                os.kill(process, 0)
            except ProcessLookupError:
                os._exit(1)
        time.sleep(0.1)
