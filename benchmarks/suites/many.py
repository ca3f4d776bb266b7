"""A project of 1,000 small sequences: a build with nothing to do, and one that adds a sequence."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import chdir
from multiprocessing import Pool

from evmill.engine.execution.job import run_job
from evmill.engine.execution.libraries import configure_libraries
from evmill.engine.execution.requests import read_request
from evmill.engine.execution.schedule import describe_schedule, write_schedule
from evmill.engine.staleness import stale_jobs
from evmill.project.plan import make_plan
from evmill.versioning.workspace import Workspace
from measuring import job_usage, scratch, seconds, table
from support.project import Project, random_events, save_events

COUNT = 1000


def run():
    with scratch() as folder:
        project = Project.create(folder / "project", event_images={"windows_ms": [30]}, exports=["yolo"])
        for number in range(COUNT):
            _save(project, number)
        command = [sys.executable, "-m", "suites.many", project.root]
        subprocess.run(command, check=True, env=_with_own_path(), stdout=subprocess.DEVNULL)
        project.run("evmill", "build")
        time.sleep(2)  # younger files are hashed anew each time
        project.run("evmill", "build")
        rows = [("Nothing to do", seconds(project.run, "evmill", "build"))]
        shutil.rmtree(project.root / ".evmill" / "benchmarks", ignore_errors=True)
        _save(project, COUNT)
        rows.append(("One sequence more", seconds(project.run, "evmill", "build")))
        usage = job_usage(project)
        own_s = sum(cpu_s for rule, (cpu_s, _) in usage.items() if rule not in ("dataset", "export", "report"))
        table(["Build", "Seconds"], [*rows, ("Of those, CPU of its own jobs", own_s)])
        print(f"\nThe report has {(project.built / 'report' / 'report.html').stat().st_size / 1e6:.1f} MB.")


def _save(project, number):
    save_events(project.raw / f"s{number:04d}", random_events(number, 2000, span_us=100_000))


def _with_own_path():
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}


def _fill(root):
    """The first build is not what is measured, so its jobs share two processes and skip their start-up."""
    with chdir(root):
        configure_libraries(1)
        workspace, depths = Workspace(), {}
        jobs = make_plan(workspace).jobs
        write_schedule(describe_schedule(jobs, jobs), stale_jobs(jobs, workspace.hashes))
        for job in jobs:
            job.folder.parent.mkdir(parents=True, exist_ok=True)
            depths[job] = 1 + max((depths[other] for other in job.inputs.values()), default=0)
        for depth in sorted(set(depths.values())):
            with Pool(2, maxtasksperchild=1) as pool:  # each job leaves a thread, so a process takes only 100
                work = [(read_request(job.key), 1) for job in jobs if depths[job] == depth]
                assert not any(pool.starmap(run_job, work, 100))


if __name__ == "__main__":
    _fill(sys.argv[1])
