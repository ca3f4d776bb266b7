"""The values of the directives in workflow/rules/, where this object is called STEP.

A job's one output is its stamp, `data/build/{place}/{key}.done`. The key is a hash of all that the result depends on,
so Snakemake need only ask whether that file exists. Every input is `ancient`, and file times decide nothing.
"""

import os
import re
import shlex
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.io import ancient

from evmill.engine.execution.requests import JOB_COMMAND
from evmill.layout import BUILD, STATE

_ONLY_ORDERING = {"checks", "simulate"}
"""The inputs that are no parameter of a step. What `simulate` makes reaches a step as raw files."""


class Directives:
    def __init__(self, workflow: Any, schedule: dict[str, Any]) -> None:
        self._workflow = workflow
        self._schedule = schedule
        self._jobs: dict[str, dict[str, Any]] = schedule["jobs"]
        self._keys: dict[str, list[str]] = defaultdict(list)
        """The scheduled jobs of each rule."""
        self._stamps: dict[tuple[str, str], list[str]] = defaultdict(list)
        """The scheduled stamps, by rule and sequence."""
        for key, job in self._jobs.items():
            self._keys[job["rule"]].append(key)
            self._stamps[job["rule"], job["name"].partition("@")[0]].append(job["stamp"])
        self.report_stamp = next(iter(self._stamps["report", ""]), f"{STATE}/unscheduled/none.done")
        """The rule `report` has no wildcards, so that it can also name its page as an output."""
        self.report_page = f"{os.path.dirname(self.report_stamp)}/report.html"
        self.plugins = {name: step for name, step in schedule["steps"].items() if not step["is_ours"]}
        """What the plug-ins' steps ask for, by name."""
        self.outer_container = workflow.modifier.global_container_img
        in_container = any(method.name == "APPTAINER" for method in workflow.deployment_settings.deployment_method)
        python = shlex.join(["python3" if in_container else sys.executable, *JOB_COMMAND])
        self.command = python.replace("{", "{{").replace("}", "}}") + " {output.stamp:q} {threads} > {log:q}"

    def reads(self, artifact: str | None = None) -> Any:
        """Gives the stamps of a job's inputs in data/build/<artifact>, or of all its inputs. There may be none."""

        def stamps(wildcards: Any) -> list[str]:
            inputs = self._job(wildcards).get("inputs", {})
            return [stamp for name, found in inputs.items() if artifact in (None, name) for stamp in found]

        return ancient(stamps)

    def passed(self, *rules: str) -> Any:
        """Makes a job that runs a network wait until its sequence has passed these rules."""

        def stamps(wildcards: Any) -> list[str]:
            job = self._job(wildcards)
            if not (job["runs_network"] or job["gpus"]):
                return []
            return [stamp for rule in rules for stamp in self._stamps.get((rule, job["name"].partition("@")[0]), ())]

        return ancient(stamps)

    def stamp(self, rule: str) -> str:
        """Gives the pattern of a rule's stamps. Steps may share a folder, so only the key tells whose a stamp is."""
        keys = self._keys[rule]
        tops = sorted({self._place(key).partition("/")[0] for key in keys})
        place = f"(?:{'|'.join(map(re.escape, tops)) or 'none'})(?:/.+)?"
        return f"{BUILD}/{{place,{place}}}/{{key,{'|'.join(keys) or 'none'}}}.done"

    def log(self, rule: str) -> str:
        return f"{STATE}/logs/{self._name(rule)}.log"

    def benchmark(self, rule: str) -> str:
        run = f"{self._schedule['reruns']['run']}/" if "reruns" in self._schedule else ""
        return f"{STATE}/benchmarks/{run}{self._name(rule)}.{rule}.tsv"

    def reruns(self) -> list[str]:
        """Lists files that make Snakemake run the jobs whose stamp is there, but whose files are damaged."""
        keys = self._schedule.get("reruns", {}).get("keys", ())
        return [self.benchmark(self._jobs[key]["rule"]).format(place=self._place(key), key=key) for key in keys]

    def threads(self, most: int) -> Callable[[Any], int]:
        """Gives a job on one machine only the cores that would stand idle, since jobs use them better than threads."""

        def count(wildcards: Any) -> int:
            job = self._job(wildcards)
            if job["runs_network"] or self._workflow.non_local_exec or self._workflow.remote_exec:
                return most
            cores = self._workflow.resource_settings.cores or os.cpu_count() or 1
            return max(min(cores // len(self._keys[job["rule"]]), most), 1)

        return count

    @staticmethod
    def memory(first_mb: int) -> Callable[..., int]:
        """Gives a job this much memory, and twice as much each time that it is tried again."""
        return lambda wildcards, attempt: first_mb * 2 ** (attempt - 1)

    def gpus(self, wildcards: Any) -> int:
        return int(self._job(wildcards)["gpus"])

    def check_rules(self) -> None:
        """Stops unless each of our steps has a rule whose named inputs are just what the step's function reads."""
        rules = {rule.name: rule for rule in self._workflow.rules}
        for name, step in self._schedule["steps"].items():
            if name not in rules:
                raise WorkflowError(f"The step {name} has no rule in workflow/rules/.")
            named = sorted(set(rules[name].input.keys()) - _ONLY_ORDERING)
            if step["is_ours"] and named != step["reads"]:
                raise WorkflowError(f"The rule {name} takes {named}, but its step's function reads {step['reads']}.")

    def _job(self, wildcards: Any) -> dict[str, Any]:
        key = wildcards.get("key") or os.path.basename(self.report_stamp).removesuffix(".done")
        return self._jobs.get(key, {})

    def _place(self, key: str) -> str:
        return os.path.dirname(self._jobs[key]["stamp"]).removeprefix(f"{BUILD}/")

    @staticmethod
    def _name(rule: str) -> str:
        return "report/page" if rule == "report" else "{place}/{key}"
