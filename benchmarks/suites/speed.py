"""A whole build of 60 s of the papers' load, beside decoding its JPEGs and beside a plain script."""

import os
import shutil
from pathlib import Path

import cv2

from load import save_load
from measuring import job_usage, run_peer, scratch, seconds, spread, table
from support.project import Project

PLAIN = {"labels": {"detector": "none"}, "exports": []}
LENGTH_S, ROUNDS = 60, 3


def run():
    with scratch() as folder:
        save_load(raw := folder / "load", LENGTH_S)
        save_load(folder / "short", 2)
        run_peer("plain_build.py", folder / "short", folder / "warming")
        cv2.setNumThreads(1)
        project, first = _build(folder, raw)
        rounds = []
        for _ in range(ROUNDS):  # in turns, since a shared machine's speed drifts
            project, build = _build(folder, raw)
            script = _timed(run_peer, "plain_build.py", raw, folder / "plain")
            shutil.rmtree(folder / "plain")
            decode = _timed(lambda: [cv2.imread(str(path)).shape for path in (raw / "frames").iterdir()])
            rounds.append((build, script, decode))
        builds, scripts, decodes = zip(*rounds, strict=True)
        rows = [
            _row("`evmill build`", builds, builds),
            ("The same, first after installing", first[0], f"{first[1]:.0%}", ""),
            _row("The plain script", scripts, builds),
            _row("One core decoding the JPEGs", decodes, builds),
        ]
        table(["", "Seconds", "Cores busy", "The build, as a multiple"], rows)
        usage = job_usage(project)
        table(
            ["Rule", "CPU s", "MB stored"], [(rule, usage[rule][0], _megabytes(project.built / rule)) for rule in usage]
        )
        project.set(labels={"detector": "motion"}, exports=["openlabel", "yolo"])
        rows = [("Then `motion` labels and the default exports", seconds(project.run, "evmill", "build"))]
        rows.append(("`evmill --help`", min(seconds(project.run, "evmill", "--help") for _ in range(5))))
        table(["", "Seconds"], rows)


def _build(folder, raw):
    """The first starts with no compiled kernels, as after installing, and leaves them to the others."""
    shutil.rmtree(folder / "project", ignore_errors=True)
    project = Project.create(folder / "project", **PLAIN)
    project.environment["NUMBA_CACHE_DIR"] = str(folder / "kernels")
    project.run("evmill", "add", raw)
    return project, _timed(project.run, "evmill", "build")


def _row(name, timings, builds):
    took_s, busy = zip(*timings, strict=True)
    multiples = [build_s / own_s for (build_s, _), own_s in zip(builds, took_s, strict=True)]
    return name, spread(took_s), f"{sum(busy) / len(busy):.0%}", spread(multiples)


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
