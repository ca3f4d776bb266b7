"""A whole build of 60 s of the papers' load, beside decoding its JPEGs and beside a plain script."""

import os
import shutil
from pathlib import Path

import cv2

from load import save_load
from measuring import job_usage, run_peer, scratch, seconds, table
from support.project import Project

PLAIN = {"labels": {"detector": "none"}, "exports": []}
LENGTH_S = 60


def run():
    with scratch() as folder:
        save_load(raw := folder / "load", LENGTH_S)
        # The first build starts with no compiled kernels, as after installing, and leaves them to the second.
        builds = {}
        for name in ("first", "warm"):
            shutil.rmtree(folder / "project", ignore_errors=True)
            project = Project.create(folder / "project", **PLAIN)
            project.environment["NUMBA_CACHE_DIR"] = str(folder / "kernels")
            project.run("evmill", "add", raw)
            builds[name] = _timed(project.run, "evmill", "build")
        cv2.setNumThreads(1)
        decode = _timed(lambda: [cv2.imread(str(path)).shape for path in (raw / "frames").iterdir()])
        save_load(folder / "short", 2)
        run_peer("plain_build.py", folder / "short", folder / "warming")
        times = {
            "`evmill build`": builds["warm"],
            "The same, first after installing": builds["first"],
            "One core decoding the JPEGs": decode,
            "The plain script": _timed(run_peer, "plain_build.py", raw, folder / "plain"),
        }
        rows = [(name, took_s, f"{busy:.0%}", builds["warm"][0] / took_s) for name, (took_s, busy) in times.items()]
        table(["", "Seconds", "Cores busy", "The build, as a multiple"], rows)
        usage = job_usage(project)
        table(
            ["Rule", "CPU s", "MB stored"], [(rule, usage[rule][0], _megabytes(project.built / rule)) for rule in usage]
        )
        project.set(labels={"detector": "motion"}, exports=["openlabel", "yolo"])
        rows = [("Then `motion` labels and the default exports", seconds(project.run, "evmill", "build"))]
        rows.append(("`evmill --help`", min(seconds(project.run, "evmill", "--help") for _ in range(5))))
        table(["", "Seconds"], rows)


def _timed(work, *arguments):
    """The seconds, and the share of them in which the machine's cores were busy."""
    os.sync()
    idle_before_s = _idle_s()
    took_s = seconds(work, *arguments)
    return took_s, 1 - (_idle_s() - idle_before_s) / (took_s * os.cpu_count())


def _idle_s():
    return float(Path("/proc/uptime").read_text().split()[1])


def _megabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*")) / 1e6
