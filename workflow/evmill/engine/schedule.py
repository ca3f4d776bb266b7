"""Hands the jobs that must run to Snakemake, and to the processes that it starts."""

import json
import os
import shutil
import socket
from typing import Any

from evmill.engine.jobs import Job
from evmill.layout import STATE, write_atomically
from evmill.steps.job import JOBS

SCHEDULE = STATE / "schedule.json"


def describe(jobs: list[Job]) -> dict[str, dict[str, Any]]:
    """What the rules need to know of each job, by its key.

    Inputs that are built already are left out, since Snakemake spends milliseconds on each and a report has thousands.
    """
    keys = {job.key for job in jobs}
    return {
        job.key: {
            "rule": job.rule,
            "stamp": str(job.stamp),
            "inputs": sorted({str(other.stamp) for other in job.inputs.values() if other.key in keys}),
            "gpus": int(str(job.recipe["params"].get("device", "cpu")) not in ("cpu", "mps")),
        }
        for job in jobs
    }


def write_schedule(jobs: list[Job]) -> None:
    shutil.rmtree(JOBS, ignore_errors=True)
    JOBS.mkdir(parents=True, exist_ok=True)
    for job in jobs:
        order = {
            "recipe": job.recipe,
            "folder": str(job.folder),
            "shares_folder": job.shares_folder,
            "inputs": {role: str(other.folder) for role, other in job.inputs.items()},
            "files": {role: str(path) for role, path in job.files.items()},
            "signatures": job.signatures,
            "owner": [socket.gethostname(), os.getpid()],
        }
        (JOBS / f"{job.key}.json").write_text(json.dumps(order))
    write_atomically(SCHEDULE, json.dumps(describe(jobs)))
