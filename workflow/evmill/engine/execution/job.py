"""Runs one job. It builds aside, stamps the result, and swaps it in."""

import inspect
import os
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
from evmill.engine.execution.guard import only_declared
from evmill.engine.execution.libraries import importing
from evmill.engine.execution.requests import JobRequest, read_call
from evmill.engine.files import output_files, raw_signature, sha256
from evmill.engine.gpus import own_gpu
from evmill.engine.hashes import digest_of
from evmill.engine.stamps import read_stamp, restamp, stamps_in, swap_in, write_stamp
from evmill.engine.task import Task
from evmill.errors import DISK_FULL, CheckFailed, EvmillError, Notes, is_disk_full
from evmill.layout import STATE
from evmill.plugins import load_plugins, place_in_plugin, told


def run_job(request: JobRequest, threads: int) -> int:
    """Runs a job, or keeps its old files where its inputs came out the same. Returns the exit status."""
    partial = Path(request.folder).with_name(f".partial-{request.key}-{os.getpid()}")
    threading.Thread(target=_stop_when_orphaned, args=request.owner, daemon=True).start()
    try:
        request.state_file("failed").unlink(missing_ok=True)  # Snakemake may be trying again
        if request.last_stamp and not stamps_in(Path(request.folder)):
            write_stamp(request.stamp.with_suffix(".was"), request.last_stamp)
        read = _input_contents(request)
        if not (request.may_keep and _keep(request, read)):
            with own_gpu(request.gpu):
                _build(request, read, partial, threads)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        shutil.rmtree(partial, ignore_errors=True)  # on a full disk, this makes room for the message
        _report_failure(request, error)
        return 1
    finally:
        shutil.rmtree(partial, ignore_errors=True)
        with suppress(OSError):
            sys.stdout.flush()
    return 0


def _input_contents(request: JobRequest) -> dict[str, str]:
    contents = {}
    for role, (path, part) in request.inputs.items():
        stamp = read_stamp(Path(path))
        if stamp is None:
            raise EvmillError(f"{path} went missing during the build. Build again.")
        contents[role] = stamp["content"][part]
    return contents


def _keep(request: JobRequest, read: dict[str, str]) -> bool:
    """Stamps the old files anew if they were made from the same bytes, and tells whether it did."""
    paths = stamps_in(Path(request.folder))
    stamp = read_stamp(paths[0]) if paths else None
    if stamp is None or stamp.get("read") != read:
        return False
    request.state_file("kept").touch()
    restamp(paths[0], request.stamp, stamp | request.recipe)
    return True


def _build(request: JobRequest, read: dict[str, str], partial: Path, threads: int) -> None:
    task = Task(
        name=request.recipe["name"],
        threads=threads,
        notes=Notes(accepted=request.accepted),
        scratch=STATE / "scratch" / request.key,
        inputs_digest=digest_of(read),
        progress_file=request.state_file("progress"),
    )
    task.progress(0)
    partial.mkdir(parents=True)
    if request.uses_plugins:
        load_plugins()
    with importing():
        import_module(request.module)
    call = read_call(request.key)
    task.snapshots = call.snapshots
    arguments = call.arguments | {"out": call.output(partial)}
    if "task" in inspect.signature(call.function).parameters:
        arguments["task"] = task
    with only_declared([partial, *request.readable], request.files):
        started_s = time.process_time()
        call.function(**arguments)
    print(f"It took {time.process_time() - started_s:.2f} s of CPU.")
    if cause := _changed_input(request):
        raise EvmillError(cause)
    outputs = {name: sha256(partial / name) for name in output_files(partial)}
    notes = task.notes.as_dict()
    content = {"": digest_of(outputs), JobNotes.part: digest_of(notes), **call.output(partial).parts()}
    result = {"read": read, "outputs": outputs, "content": content}
    write_stamp(partial / request.stamp.name, request.recipe | request.made_with | notes | result)
    swap_in(partial, request.stamp)
    shutil.rmtree(task.scratch, ignore_errors=True)


def _changed_input(request: JobRequest) -> str | None:
    for path, planned in request.signatures.items():
        with suppress(OSError):
            if raw_signature(Path(path)) == planned:
                continue
        return f"{path} changed during the build. Build again once nothing is writing to it."
    return None


def _report_failure(request: JobRequest, error: Exception) -> None:
    cause = _changed_input(request) or _cause(error)
    with suppress(OSError):
        request.state_file("failed").write_text(cause, encoding="utf-8")
    with suppress(OSError):
        traceback.print_exc(file=sys.stdout)
        print(cause, file=sys.stderr)


def _cause(error: Exception) -> str:
    if isinstance(error, CheckFailed):
        return f"{error}\nIf it is right as it is, add `accept: [{error.check}]` to the sequence's settings."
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
    """Ends this process when the build's does, since the build's lock then no longer protects it."""
    while host == socket.gethostname():
        with suppress(PermissionError):
            try:
                os.kill(process, 0)
            except ProcessLookupError:
                os._exit(1)
        time.sleep(0.1)
