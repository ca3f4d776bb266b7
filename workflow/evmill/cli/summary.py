"""Prints the summary at the end of a build."""

import os
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from evmill.cli.printing import warn
from evmill.engine.jobs import Job
from evmill.engine.stamps import read_stamp
from evmill.errors import Entry, Notes, counted
from evmill.json_files import read_json
from evmill.outputs.report.verdict import stored_verdict
from evmill.project.build import Outcome

_MOST_LINES = 20
"""This many warnings, and this many findings, are printed. More would push the summary out of view."""

_MOST_NAMES = 10
"""The last line of an incomplete build names this many missing sequences."""

_GRAVEST_FIRST = ("accepted", "warning", "unchecked", "left out", "mended", "holds")
"""The ways in which a check can end, in the order in which findings are printed."""


def summarise(outcome: Outcome, origin: Path, seconds: float) -> None:
    """Prints how a build went. Paths are shown from `origin`, the folder where the user typed the command."""
    jobs = outcome.selection.jobs(outcome.plan)
    notes = {job.title: Notes.from_dict(read_stamp(job.stamp) or {}) for job in outcome.results.ran}

    warn(outcome.warnings[:_MOST_LINES])
    _show_findings(notes)
    _show_job_count(outcome, len(jobs), seconds)
    _show_totals(notes.values())
    _show_places(jobs, origin)
    _show_detector_limits(outcome.results.ran)

    if any(job.rule == "report" and job.stamp.exists() for job in jobs):
        print(verdict_line())
    if not outcome.selection.is_whole:
        print("That was a part of the build. `evmill build` makes the rest, and brings the dataset up to date.")

    sys.stdout.flush()  # so that the failures come last where both streams go to one log
    _show_failures(outcome)


def verdict_line() -> str:
    """Gives the verdict that the report has stored."""
    return f"Verdict: {stored_verdict().sentence}"


def _show_findings(notes: dict[str, Notes]) -> None:
    """Prints the gravest findings of the jobs' checks. `notes` is keyed by the job's title."""
    findings = []
    for title, job_notes in notes.items():
        for end, text in job_notes.ends():
            findings.append((end, f"{title}: {text}"))
    findings.sort(key=lambda finding: _GRAVEST_FIRST.index(finding[0]))

    for end, text in findings[:_MOST_LINES]:
        print(f"{end.capitalize()}: {text}", file=sys.stderr)
    if len(findings) > _MOST_LINES:
        print(f"{len(findings) - _MOST_LINES:,} more findings are in the report.", file=sys.stderr)


def _show_job_count(outcome: Outcome, total: int, seconds: float) -> None:
    """Prints how many jobs ran, and how many kept their files without running."""
    results = outcome.results
    if outcome.is_complete and not results.ran and not results.kept:
        print(f"Everything is up to date; nothing to do ({total} jobs).")
        return

    line = f"Ran {len(results.ran)} of {total} jobs in {seconds:.0f} s."
    if results.kept:
        line += f" {len(results.kept)} more were kept, since their inputs came out the same."
    print(line)


def _show_totals(notes: Iterable[Notes]) -> None:
    """Prints one line each for what was left out, dropped and repaired. These stay in view when findings are many."""
    entries: list[Entry] = []
    for job_notes in notes:
        entries += job_notes.entries

    left_out = {entry for entry in entries if entry.fate == "left out"}
    if left_out:
        print(f"Left out: {len(left_out):,} of the inputs' files, streams, columns and fields. The report names each.")

    for fate in ("dropped", "repaired"):
        counts: Counter[str] = Counter()
        for entry in entries:
            if entry.fate == fate:
                counts[entry.what] += entry.count
        if counts:
            amounts = [counted(count, what) for what, count in sorted(counts.items())]
            print(f"{fate.capitalize()}: {', '.join(amounts)}.")


def _show_places(jobs: Iterable[Job], origin: Path) -> None:
    """Prints where the dataset, its exports and the report lie."""
    for job in jobs:
        if job.rule not in ("dataset", "export", "report") or not job.stamp.exists():
            continue
        path = job.folder / "report.html" if job.rule == "report" else job.folder
        line = f"  {job.rule:<8} {os.path.relpath(path, origin)}"
        if job.rule == "dataset":
            index = read_json(job.folder / "index.json")
            samples = ", ".join(f"{count:,} {split}" for split, count in index["samples"].items())
            line += f"  (sequences: {len(index['sequences'])}; samples: {samples})"
        print(line)


def _show_detector_limits(ran: Iterable[Job]) -> None:
    """Prints what the detectors of these jobs cannot label, each limit once."""
    limits = []
    for job in ran:
        if job.rule == "labels":
            limits += read_json(job.folder / "info.json").get("limits", [])
    for limit in dict.fromkeys(limits):
        print(f"Note: {limit}")


def _show_failures(outcome: Outcome) -> None:
    """Prints why each failed job or sequence failed, and which sequences the dataset lacks."""
    for job, cause in outcome.results.failures.items():
        print(f"\n{job.title} failed:\n{cause}", file=sys.stderr)
    for name, problem in outcome.selection.problems(outcome.plan).items():
        print(f"\n{name} cannot be built:\n{problem}", file=sys.stderr)
    if outcome.is_complete:
        return

    line = "The build is incomplete."
    if outcome.missing:
        names = list(outcome.missing)[:_MOST_NAMES]
        line += f" It lacks {', '.join(names)}."
    print(f"\n{line}", file=sys.stderr)
