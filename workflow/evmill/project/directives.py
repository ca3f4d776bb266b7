"""Supplies the values of the directives in workflow/rules/, where the `Directives` object is called STEP.

A job's one output is its stamp, `data/build/{place}/{key}.done`. The key is a hash of all that the result depends on,
so Snakemake need only ask whether that file exists. Every input is `ancient`, and file times decide nothing.
"""

import os
import re
import shlex
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.io import ancient

from evmill.engine.execution.requests import JOB_COMMAND
from evmill.layout import BUILD, STATE

_ONLY_ORDERING = {"checks", "simulate"}
"""The named inputs of rules that are no parameter of a step. What `simulate` makes reaches a step as raw files."""


class Directives:
    """Answers the rules' questions about the scheduled jobs. `workflow` is Snakemake's object of that name."""

    def __init__(self, workflow: Any, schedule: dict[str, Any]) -> None:
        self._workflow = workflow
        self._schedule = schedule
        self._jobs: dict[str, dict[str, Any]] = schedule["jobs"]
        """The scheduled jobs, by key."""

        self._keys: dict[str, list[str]] = defaultdict(list)
        """The keys of the scheduled jobs, by rule."""
        self._stamps: dict[tuple[str, str], list[str]] = defaultdict(list)
        """The stamps of the scheduled jobs, by rule and sequence."""
        for key, job in self._jobs.items():
            rule = job["rule"]
            self._keys[rule].append(key)
            self._stamps[rule, _sequence_of(job)].append(job["stamp"])

        report_stamps = self._stamps["report", ""]
        self.report_stamp = report_stamps[0] if report_stamps else f"{STATE}/unscheduled/none.done"
        """The stamp of the rule `report`. That rule has no wildcards, so that it can name its page as an output."""
        self.report_page = f"{os.path.dirname(self.report_stamp)}/report.html"

        self.plugins = {name: step for name, step in schedule["steps"].items() if not step["is_ours"]}
        """The description of each plug-in's step, with its threads, memory and minutes, by the step's name."""
        self.outer_container = workflow.modifier.global_container_img
        """The image that the user's Snakefile had named before it included evmill's rules, if any."""
        self.command = _shell_command(workflow)
        """The shell command of every rule."""

    def reads(self, artifact: str | None = None) -> Any:
        """Gives an input function for the stamps that a job reads in data/build/<artifact>, or for all that it reads.

        There may be none.
        """

        def stamps(wildcards: Any) -> list[str]:
            inputs = self._job(wildcards).get("inputs", {})
            found = []
            for name, artifact_stamps in inputs.items():
                if artifact in (None, name):
                    found += artifact_stamps
            return found

        return ancient(stamps)

    def passed(self, *rules: str) -> Any:
        """Gives an input function that makes a job wait until its sequence has passed these rules.

        Only a job that runs a network or takes a GPU waits.
        """

        def stamps(wildcards: Any) -> list[str]:
            job = self._job(wildcards)
            if not (job["runs_network"] or job["gpus"]):
                return []
            sequence = _sequence_of(job)
            found = []
            for rule in rules:
                found += self._stamps.get((rule, sequence), [])
            return found

        return ancient(stamps)

    def stamp(self, rule: str) -> str:
        """Gives the pattern of a rule's stamps, whose wildcards `place` and `key` match only its scheduled jobs.

        Steps may share a folder, so only the key tells which rule makes a stamp.
        """
        keys = self._keys[rule]
        top_folders = {self._place(key).partition("/")[0] for key in keys}
        top_pattern = _any_of(sorted(top_folders))

        place_wildcard = _wildcard("place", f"(?:{top_pattern})(?:/.+)?")
        key_wildcard = _wildcard("key", _any_of(keys))
        return f"{BUILD}/{place_wildcard}/{key_wildcard}.done"

    def log(self, rule: str) -> str:
        """Gives the pattern of a rule's log files."""
        return f"{STATE}/logs/{_file_stem(rule)}.log"

    def benchmark(self, rule: str) -> str:
        """Gives the pattern of a rule's benchmark files. A build with `reruns` has them in a new folder."""
        folder = f"{STATE}/benchmarks"
        if "reruns" in self._schedule:
            run = self._schedule["reruns"]["run"]
            folder = f"{folder}/{run}"
        return f"{folder}/{_file_stem(rule)}.{rule}.tsv"

    def reruns(self) -> list[str]:
        """Lists the benchmark files of the jobs whose stamp is there, but whose files are damaged.

        These files do not exist yet, so asking for them makes Snakemake run the jobs again.
        """
        if "reruns" not in self._schedule:
            return []

        files = []
        for key in self._schedule["reruns"]["keys"]:
            pattern = self.benchmark(self._jobs[key]["rule"])
            files.append(pattern.format(place=self._place(key), key=key))
        return files

    def threads(self, most: int) -> Callable[[Any], int]:
        """Gives a function that counts a job's threads, from 1 to `most`.

        On one machine a rule's jobs share the cores, since more jobs use them better than more threads do. A job on a
        cluster, and one that runs a network, gets `most`.
        """

        def count(wildcards: Any) -> int:
            job = self._job(wildcards)
            is_on_cluster = self._workflow.non_local_exec or self._workflow.remote_exec
            if job["runs_network"] or is_on_cluster:
                return most
            cores = self._workflow.resource_settings.cores or os.cpu_count() or 1
            job_count = len(self._keys[job["rule"]])
            share = min(cores // job_count, most)
            return max(share, 1)

        return count

    @staticmethod
    def memory(first_mb: int) -> Callable[..., int]:
        """Gives a function for a job's memory in MB: `first_mb`, and twice as much each time that it is tried again."""
        return lambda wildcards, attempt: first_mb * 2 ** (attempt - 1)

    def gpus(self, wildcards: Any) -> int:
        """Gives the number of GPUs that a job takes."""
        return int(self._job(wildcards)["gpus"])

    def check_rules(self) -> None:
        """Raises an error unless each step has a rule.

        For evmill's own steps, the rule's named inputs must also be just the artifacts that the function reads.
        """
        rules = {rule.name: rule for rule in self._workflow.rules}
        for name, step in self._schedule["steps"].items():
            if name not in rules:
                raise WorkflowError(f"The step {name} has no rule in workflow/rules/.")
            input_names = set(rules[name].input.keys())
            named = sorted(input_names - _ONLY_ORDERING)
            if step["is_ours"] and named != step["reads"]:
                raise WorkflowError(f"The rule {name} takes {named}, but its step's function reads {step['reads']}.")

    def _job(self, wildcards: Any) -> dict[str, Any]:
        """Gives the schedule's entry for the job with these wildcards, or an empty one if it is not scheduled."""
        key = wildcards.get("key")
        if not key:  # only the rule `report` has no wildcards
            key = os.path.basename(self.report_stamp).removesuffix(".done")
        return self._jobs.get(key, {})

    def _place(self, key: str) -> str:
        """Gives a job's folder relative to data/build, such as `events/north`."""
        folder = os.path.dirname(self._jobs[key]["stamp"])
        return folder.removeprefix(f"{BUILD}/")


def _shell_command(workflow: Any) -> str:
    """Gives the command that runs a job, with Snakemake's placeholders for its stamp, threads and log."""
    methods = workflow.deployment_settings.deployment_method
    in_container = any(method.name == "APPTAINER" for method in methods)
    python = "python3" if in_container else sys.executable

    program = shlex.join([python, *JOB_COMMAND])
    escaped = program.replace("{", "{{").replace("}", "}}")  # Python's path may hold braces
    return escaped + " {output.stamp:q} {threads} > {log:q}"


def _sequence_of(job: dict[str, Any]) -> str:
    """Gives the sequence that a job is for. A job for the right view of a stereo pair is named `<sequence>@right`."""
    return job["name"].partition("@")[0]


def _file_stem(rule: str) -> str:
    """Gives the pattern that names a job among the logs and the benchmark files."""
    return "report/page" if rule == "report" else "{place}/{key}"


def _wildcard(name: str, pattern: str) -> str:
    """Gives Snakemake's notation for a wildcard that must match a regular expression."""
    return "{" + name + "," + pattern + "}"


def _any_of(words: Iterable[str]) -> str:
    """Gives a regular expression for any one of these words. Without words it matches only a placeholder."""
    return "|".join(map(re.escape, words)) or "none"
