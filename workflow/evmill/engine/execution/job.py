"""Runs one job. It writes its result into a temporary folder, stamps it, and swaps it in for the old result."""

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

from evmill.artifacts.base import Artifact, JobNotes
from evmill.engine.execution.guard import only_declared
from evmill.engine.execution.libraries import importing
from evmill.engine.execution.requests import INTERRUPTED, Call, JobRequest, read_call
from evmill.engine.files import output_files, raw_signature, sha256
from evmill.engine.gpus import own_gpu
from evmill.engine.hashes import digest_of
from evmill.engine.stamps import Stamp, read_stamp, restamp, stamps_in, swap_in, withdrawn_path, write_stamp
from evmill.engine.task import Task
from evmill.errors import DISK_FULL, CheckFailed, EvmillError, Notes, is_disk_full
from evmill.layout import STATE
from evmill.plugins import load_plugins, place_in_plugin, told

_OWNER_POLL_S = 0.1
"""A job looks this often, in seconds, whether its build still lives. For that long it may outlast a killed build."""


def run_job(request: JobRequest, threads: int) -> int:
    """Runs a job, or keeps its old files where its inputs came out the same. Returns the exit status."""
    partial = Path(request.folder).with_name(f".partial-{request.key}-{os.getpid()}")
    watchdog = threading.Thread(target=_stop_when_orphaned, args=request.owner, daemon=True)
    watchdog.start()

    try:
        request.state_file("failed").unlink(missing_ok=True)  # Snakemake may be trying again
        _restore_last_stamp(request)
        input_digests = _input_digests(request)
        is_kept = request.may_keep and _keep_if_unchanged(request, input_digests)
        if not is_kept:
            with own_gpu(request.gpu):
                _build(request, input_digests, partial, threads)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        shutil.rmtree(partial, ignore_errors=True)  # on a full disk, this makes room for the message
        _report_failure(request, error)
        return 1
    finally:
        shutil.rmtree(partial, ignore_errors=True)
        with suppress(OSError):
            sys.stdout.flush()
    return 0


def _restore_last_stamp(request: JobRequest) -> None:
    """Puts back, as withdrawn, the stamp that Snakemake deleted before the job, so that the old files are listed."""
    if request.last_stamp and not stamps_in(Path(request.folder)):
        write_stamp(withdrawn_path(request.stamp), request.last_stamp)


def _input_digests(request: JobRequest) -> dict[str, str]:
    """Gives the digest of the part of each input that the job reads, by role, as the inputs' stamps record it."""
    digests = {}
    for role, (path, part) in request.inputs.items():
        stamp = read_stamp(Path(path))
        if stamp is None:
            raise EvmillError(f"{path} went missing during the build. Build again.")
        digests[role] = stamp["content"][part]
    return digests


def _keep_if_unchanged(request: JobRequest, input_digests: dict[str, str]) -> bool:
    """Stamps the old files anew if they were made from the same bytes, and tells whether it did."""
    paths = stamps_in(Path(request.folder))
    if not paths:
        return False
    old_stamp = read_stamp(paths[0])
    if old_stamp is None or old_stamp.get("read") != input_digests:
        return False

    request.state_file("kept").touch()
    restamp(paths[0], request.stamp, old_stamp | request.recipe)
    return True


def _build(request: JobRequest, input_digests: dict[str, str], partial: Path, threads: int) -> None:
    """Makes the job's result in the new folder `partial`, and moves it into place with its stamp."""
    task = Task(
        name=request.recipe["name"],
        threads=threads,
        notes=Notes(accepted=request.accepted),
        scratch=STATE / "scratch" / request.key,
        inputs_digest=digest_of(input_digests),
        progress_file=request.state_file("progress"),
    )
    task.progress(0)  # tells the build that the job has started
    partial.mkdir(parents=True)

    call = _load_call(request)
    task.snapshots = call.snapshots
    _call_step(request, call, task, partial)
    if change := _raw_file_change(request):
        raise EvmillError(change)

    stamp = _new_stamp(request, input_digests, call.output(partial), task.notes)
    write_stamp(partial / request.stamp.name, stamp)
    swap_in(partial, request.stamp)
    shutil.rmtree(task.scratch, ignore_errors=True)


def _load_call(request: JobRequest) -> Call:
    """Imports the step's code, and then reads the pickled call that refers to it."""
    if request.uses_plugins:
        load_plugins()
    with importing():
        import_module(request.module)
    return read_call(request.key)


def _call_step(request: JobRequest, call: Call, task: Task, partial: Path) -> None:
    """Calls the step's function with its output in `partial`, and logs the CPU time that it took."""
    arguments = call.arguments | {"out": call.output(partial)}
    if "task" in inspect.signature(call.function).parameters:
        arguments["task"] = task

    with only_declared([partial, *request.readable], request.files):
        started_s = time.process_time()
        call.function(**arguments)
    print(f"It took {time.process_time() - started_s:.2f} s of CPU.")


def _new_stamp(request: JobRequest, input_digests: dict[str, str], output: Artifact, notes: Notes) -> Stamp:
    """Gives the stamp of a finished result: how it was made, the step's notes, and the digests of what it holds."""
    file_digests = {}
    for name in output_files(output.folder):
        file_digests[name] = sha256(output.folder / name)

    noted = notes.as_dict()
    part_digests = {
        "": digest_of(file_digests),  # the whole result
        JobNotes.part: digest_of(noted),
        **output.parts(),
    }
    digests = {"read": input_digests, "outputs": file_digests, "content": part_digests}
    return request.recipe | request.made_with | noted | digests


def _raw_file_change(request: JobRequest) -> str | None:
    """Gives a message about the first raw file that has changed or gone since the job was planned, or None."""
    for path, planned in request.signatures.items():
        try:
            has_changed = raw_signature(Path(path)) != planned
        except OSError:
            has_changed = True
        if has_changed:
            return f"{path} changed during the build. Build again once nothing is writing to it."
    return None


def _report_failure(request: JobRequest, error: Exception) -> None:
    """Leaves the cause of a failure for the build to show, and logs its traceback. A full disk may prevent either."""
    cause = _raw_file_change(request) or _explained(error)
    with suppress(OSError):
        request.state_file("failed").write_text(cause, encoding="utf-8")
    with suppress(OSError):
        traceback.print_exc(file=sys.stdout)
        print(cause, file=sys.stderr)


def _explained(error: Exception) -> str:
    """Gives the message for the user about the exception that is being handled."""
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


def _stop_when_orphaned(build_host: str, build_pid: int) -> None:
    """Ends this process when the build's process ends, since the build's lock then no longer protects it.

    On another host than the build's it returns at once.
    """
    while build_host == socket.gethostname():
        try:
            os.kill(build_pid, 0)  # signal 0 only asks whether the process exists
        except ProcessLookupError:
            os._exit(1)
        except PermissionError:
            pass  # it exists, under another user
        time.sleep(_OWNER_POLL_S)
