"""A whole build of 60 s of the papers' load, beside decoding its JPEGs and beside a plain script."""

import os

import cv2

from load import save_load
from measuring import job_usage, run_peer, scratch, seconds, table
from support.project import Project

PLAIN = {"labels": {"detector": "none"}, "exports": []}


def warm_up(folder):
    """Compiles the kernels, which a first build after installing does once."""
    project = Project.create(folder, **PLAIN)
    save_load(project.raw / "load", 2)
    project.build()
    run_peer("plain_build.py", project.raw / "load", folder / "plain")


def run():
    with scratch() as folder:
        warm_up(folder / "warm")
        project = Project.create(folder / "project", **PLAIN)
        save_load(raw := project.raw / "load", 60)
        project.run("evmill", "add", raw)
        cv2.setNumThreads(1)
        decode_s = seconds(lambda: [cv2.imread(str(path)).shape for path in (raw / "frames").iterdir()])
        os.sync()
        build_s = seconds(project.run, "evmill", "build")
        os.sync()
        plain_s = seconds(run_peer, "plain_build.py", raw, folder / "plain")
        times = {"`evmill build`": build_s, "One core decoding the JPEGs": decode_s, "The plain script": plain_s}
        rows = [(name, value, build_s / value) for name, value in (times | {"The recording": 60.0}).items()]
        table(["", "Seconds", "The build takes this share of it"], rows)
        usage = job_usage(project)
        table(
            ["Rule", "CPU s", "MB stored"], [(rule, usage[rule][0], _megabytes(project.built / rule)) for rule in usage]
        )
        project.set(labels={"detector": "motion"}, exports=["openlabel", "yolo"])
        rows = [("Then `motion` labels and the default exports", seconds(project.run, "evmill", "build"))]
        rows.append(("`evmill --help`", min(seconds(project.run, "evmill", "--help") for _ in range(5))))
        table(["", "Seconds"], rows)


def _megabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*")) / 1e6
