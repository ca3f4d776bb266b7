"""Timers, tables and scratch space."""

import csv
import os
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).parent
WORK = HERE.parent / ".evmill" / "benchmarks"
SEEDS = (0, 1, 2)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print("", *(f"| {' | '.join(map(_cell, line))} |" for line in lines), sep="\n", flush=True)


def _cell(value):
    return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}") if isinstance(value, float) else str(value)


def spread(values):
    """The mean, with the least and the greatest."""
    return f"{_cell(sum(values) / len(values))} ({_cell(min(values))} to {_cell(max(values))})"


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


@contextmanager
def scratch():
    """An empty folder, on the checkout's disk since a temporary one may be in memory."""
    folder = WORK / f"scratch-{os.getpid()}"
    folder.mkdir(parents=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder)


def job_usage(project):
    """Gives for each step's folder its jobs' summed CPU seconds, and their highest peak of memory in MB."""
    usage = defaultdict(lambda: (0.0, 0.0))
    for path in sorted((project.root / ".evmill" / "benchmarks").rglob("*.tsv")):
        step = path.relative_to(project.root).parts[2]
        used = next(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))
        usage[step] = usage[step][0] + float(used["cpu_time"]), max(usage[step][1], float(used["max_rss"]))
    return usage


def run_peer(script, *arguments):
    """Runs one of peers/*.py in an environment of its own, since some peers are GPL."""
    folder, wanted = WORK / "peers", (HERE / "peers" / "requirements.txt").read_text()
    if not (folder / "installed").exists() or (folder / "installed").read_text() != wanted:
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *wanted.split()], check=True)
        (folder / "installed").write_text(wanted)
    command = [folder / "bin" / "python", HERE / "peers" / script, *arguments]
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True).stdout
