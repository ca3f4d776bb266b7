"""Describes the planned jobs to the rules, and writes the request that each job's process reads."""

import inspect
import json
import os
import shutil
import socket
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from evmill import __version__
from evmill.artifacts.base import JobNotes
from evmill.engine.code import evmill_digest, libraries_of
from evmill.engine.execution.requests import REQUESTS, STATES, Call, JobRequest, write_request
from evmill.engine.gpus import named_gpus
from evmill.engine.jobs import Job
from evmill.engine.staleness import Stale
from evmill.engine.stamps import read_stamp
from evmill.engine.steps import STEPS, Step
from evmill.layout import BUILD, SCHEDULE, write_atomically

Schedule = dict[str, Any]


def describe_schedule(planned: list[Job], scheduled: Collection[Job], all_inputs: bool = True) -> Schedule:
    """Gives what the rules need to know, as JSON values.

    Snakemake gets a job for each of `scheduled`. Without `all_inputs`, it is not told of inputs that are up to date.
    """
    known = set(planned if all_inputs else scheduled)
    return {
        "steps": {name: _describe_step(step) for name, step in STEPS.items()},
        "jobs": {job.key: _describe_job(job, known) for job in scheduled},
        "planned": [[job.step.output.name, job.name, str(job.stamp)] for job in planned],
    }


def write_schedule(schedule: Schedule, scheduled: Mapping[Job, Stale]) -> None:
    """Stores the schedule for the rules, and a request for each job that is to run."""
    shutil.rmtree(REQUESTS, ignore_errors=True)
    STATES.mkdir(parents=True, exist_ok=True)
    for job, stale in scheduled.items():
        arguments = dict(job.arguments)
        if "settings" in inspect.signature(job.step.function).parameters:
            arguments["settings"] = job.settings
        write_request(_request(job, stale), Call(job.step.function, arguments, job.step.output, job.snapshots))
    write_atomically(SCHEDULE, json.dumps(schedule))


def _describe_step(step: Step) -> dict[str, Any]:
    """Gives a step's artifacts and resources. It `may_wait` if none of evmill's own steps needs its output."""
    return {
        "artifact": step.output.name,
        "reads": sorted({kind.name for kind in step.reads()}),
        "is_ours": step.is_ours,
        "threads": step.threads,
        "mem_mb": step.mem_mb,
        "minutes": step.minutes,
        "may_wait": not any(other.is_ours and other.needs_output_of(step) for other in STEPS.values()),
    }


def _describe_job(job: Job, known: set[Job]) -> dict[str, Any]:
    """Gives a job's stamp and resources, and the stamps of those of its inputs that are `known`, by artifact."""
    inputs = defaultdict(set)
    for role, other in job.inputs.items():
        if other in known:
            artifact = JobNotes.name if job.parts[role] == JobNotes.part else other.step.output.name
            inputs[artifact].add(str(other.stamp))
    gpus = max(len(named_gpus(job.settings.gpu)), 1) if job.settings.gpu else 0
    return {
        "rule": job.rule,
        "name": job.name,
        "stamp": str(job.stamp),
        "inputs": {artifact: sorted(stamps) for artifact, stamps in inputs.items()},
        "gpus": gpus,
        "runs_network": job.settings.runs_network,
    }


def _request(job: Job, stale: Stale) -> JobRequest:
    """Gathers what a job's process must know to run it, and to stamp its result."""
    module = job.step.function.__module__
    runs_network = job.settings.runs_network
    opens_build = any(other.step.output.opens_build for other in job.inputs.values())
    libraries = libraries_of(module, runs_network or not job.step.is_ours)
    return JobRequest(
        key=job.key,
        recipe=job.recipe,
        folder=str(job.folder),
        module=module,
        inputs={role: [str(other.stamp), job.parts[role]] for role, other in job.inputs.items()},
        readable=[str(BUILD)] if opens_build else [str(other.folder) for other in job.inputs.values()],
        files=[str(path) for path in job.files.values()],
        signatures=job.signatures,
        made_with={"evmill": __version__, "code": evmill_digest(), "libraries": libraries},
        accepted=sorted(job.unit.accepted),
        may_keep=stale.may_keep,
        last_stamp=read_stamp(job.stamp),
        runs_network=runs_network,
        slow_import=job.settings.slow_import,
        gpu=job.settings.gpu,
        uses_plugins=not job.step.is_ours or job.settings.plugin is not None,
        owner=(socket.gethostname(), os.getpid()),
    )
