"""What a build says when it ends."""

import os
import sys
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from evmill.cli.printing import warn
from evmill.engine.stamps import read_stamp
from evmill.errors import Notes, counted
from evmill.json_files import read_json
from evmill.outputs.report.verdict import stored_verdict
from evmill.project.build import Outcome

_MOST_LINES = 20
_BY_WEIGHT = ("accepted", "warning", "unchecked", "left out", "mended", "holds")


def summarise(outcome: Outcome, origin: Path, seconds: float) -> None:
    """Prints how a build went. Paths are shown from `origin`, the folder where the user typed the command."""
    results, jobs = outcome.results, outcome.selection.jobs(outcome.plan)
    notes = {job.title: Notes.from_dict(read_stamp(job.stamp) or {}) for job in results.ran}
    warn(outcome.warnings[:_MOST_LINES])
    _show_notices(notes)
    total = len(jobs)
    if results.ran or results.kept or not outcome.is_complete:
        kept = f" {len(results.kept)} more were kept, since their inputs came out the same." if results.kept else ""
        print(f"Ran {len(results.ran)} of {total} jobs in {seconds:.0f} s.{kept}")
    else:
        print(f"Everything is up to date; nothing to do ({total} jobs).")
    for line in _totals(notes.values()):
        print(line)
    for job in (job for job in jobs if job.rule in ("dataset", "export", "report") and job.stamp.exists()):
        place = os.path.relpath(job.folder / "report.html" if job.rule == "report" else job.folder, origin)
        if job.rule == "dataset":
            index = read_json(job.folder / "index.json")
            samples = ", ".join(f"{count:,} {split}" for split, count in index["samples"].items())
            place += f"  (sequences: {len(index['sequences'])}; samples: {samples})"
        print(f"  {job.rule:<8} {place}")
    labelled = [read_json(job.folder / "info.json") for job in results.ran if job.rule == "labels"]
    for limit in dict.fromkeys(limit for info in labelled for limit in info.get("limits", [])):
        print(f"Note: {limit}")
    if any(job.rule == "report" and job.stamp.exists() for job in jobs):
        print(verdict_line())
    if not outcome.selection.is_whole:
        print("That was a part of the build. `evmill build` makes the rest, and brings the dataset up to date.")
    sys.stdout.flush()
    for job, cause in results.failures.items():
        print(f"\n{job.title} failed:\n{cause}", file=sys.stderr)
    for name, problem in outcome.selection.problems(outcome.plan).items():
        print(f"\n{name} cannot be built:\n{problem}", file=sys.stderr)
    if not outcome.is_complete:
        lacking = f" It lacks {', '.join(list(outcome.missing)[:10])}." if outcome.missing else ""
        print(f"\nThe build is incomplete.{lacking}", file=sys.stderr)


def verdict_line() -> str:
    """Gives the verdict that the report has stored."""
    return f"Verdict: {stored_verdict().sentence}"


def _show_notices(notes: dict[str, Notes]) -> None:
    notices = [(end, f"{title}: {text}") for title, said in notes.items() for end, text in said.ends()]
    notices.sort(key=lambda notice: _BY_WEIGHT.index(notice[0]))
    for end, text in notices[:_MOST_LINES]:
        print(f"{end.capitalize()}: {text}", file=sys.stderr)
    if len(notices) > _MOST_LINES:
        print(f"{len(notices) - _MOST_LINES:,} more findings are in the report.", file=sys.stderr)


def _totals(notes: Collection[Notes]) -> Iterator[str]:
    """Gives one line for each fate, which stays in view when the findings are many."""
    entries = [entry for said in notes for entry in said.entries]
    if left_out := {entry for entry in entries if entry.fate == "left out"}:
        yield f"Left out: {len(left_out):,} of the inputs' files, streams, columns and fields. The report names each."
    for fate in ("dropped", "repaired"):
        counts: Counter[str] = Counter()
        for entry in entries:
            if entry.fate == fate:
                counts[entry.what] += entry.count
        if counts:
            yield f"{fate.capitalize()}: {', '.join(counted(count, what) for what, count in sorted(counts.items()))}."
