"""Hands jobs to Snakemake, and to the processes that it starts."""

import inspect
import json
import os
import shutil
import socket
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

from evmill import __version__
from evmill.engine.code import evmill_digest, libraries_of
from evmill.engine.jobs import Job
from evmill.engine.processes.orders import JOBS, Call, Order, write_order
from evmill.engine.staleness import Stale
from evmill.engine.steps import STEPS
from evmill.layout import BUILD, STATE, write_atomically

SCHEDULE = STATE / "schedule.json"


def describe(planned: list[Job], scheduled: Collection[Job]) -> dict[str, Any]:
    """What the rules need to know.

    Inputs that are not scheduled are left out, since Snakemake spends milliseconds on each and a report has thousands.
    """
    keys = {job.key for job in scheduled}
    jobs = {
        job.key: {
            "rule": job.rule,
            "stamp": str(job.stamp),
            "inputs": sorted({str(other.stamp) for other in job.inputs.values() if other.key in keys}),
            "gpus": job.settings.gpus,
            "runs_network": job.settings.runs_network,
        }
        for job in scheduled
    }
    priorities = _priorities([job for job in planned if job.key in keys])
    rules = {
        name: {"threads": step.threads, "mem_mb": step.mem_mb, "minutes": step.minutes}
        | {"artifact": step.output.name, "priority": priorities[name]}
        for name, step in STEPS.items()
    }
    return {
        "rules": rules,
        "jobs": jobs,
        "planned": [[job.step.output.name, job.name, str(job.stamp)] for job in planned],
    }


def _priorities(jobs: list[Job]) -> Counter[str]:
    """By rule, the minutes allowed for the longest chain that one of its jobs begins. Inputs come first in `jobs`.

    Long chains start first, so that none is left to run alone at the end.
    """
    following, priorities = Counter[str](), Counter[str]()
    for job in reversed(jobs):
        minutes = job.step.minutes + following[job.key]
        priorities[job.rule] = max(priorities[job.rule], minutes)
        for other in job.inputs.values():
            following[other.key] = max(following[other.key], minutes)
    return priorities


def write_schedule(planned: list[Job], scheduled: Mapping[Job, Stale]) -> None:
    shutil.rmtree(JOBS, ignore_errors=True)
    JOBS.mkdir(parents=True, exist_ok=True)
    for job, stale in scheduled.items():
        function, arguments = job.step.function, dict(job.arguments)
        if "settings" in inspect.signature(function).parameters:
            arguments["settings"] = job.settings
        write_order(_order(job, stale), Call(function, arguments, job.step.output))
    write_atomically(SCHEDULE, json.dumps(describe(planned, scheduled)))


def _order(job: Job, stale: Stale) -> Order:
    module, runs_network = job.step.function.__module__, job.settings.runs_network
    uses_plugins = not job.step.is_ours or job.settings.plugin is not None
    opens_build = any(other.step.output.opens_build for other in job.inputs.values())
    libraries = libraries_of(module, runs_network or not job.step.is_ours)
    return Order(
        key=job.key,
        recipe=job.recipe,
        folder=str(job.folder),
        module=module,
        inputs={role: [str(other.stamp), job.parts[role]] for role, other in job.inputs.items()},
        readable=[str(BUILD)] if opens_build else [str(other.folder) for other in job.inputs.values()],
        files=[str(path) for path in job.files.values()],
        signatures=job.signatures,
        made_with={"evmill": __version__, "code": evmill_digest(), "libraries": libraries},
        may_keep=stale.may_keep,
        runs_network=runs_network,
        uses_plugins=uses_plugins,
        owner=(socket.gethostname(), os.getpid()),
    )
