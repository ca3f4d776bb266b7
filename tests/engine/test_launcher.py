"""A job's libraries get one thread, whether it is forked or not, and the user's own rules are left as they were."""

import json
import sys

import pytest

from support.project import Project, random_events, save_events

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a launcher")

# Python runs a `sitecustomize` in every process of the build, and a fork inherits it.
WATCHER = """
import json, os, sys

def watch(event, arguments):
    if event == "os.mkdir" and ".partial-" in str(arguments[0]) and "/build/" in str(arguments[0]):
        import numpy, threadpoolctl

        threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        with open(os.environ["WATCHED"], "a") as file:
            print(json.dumps([str(arguments[0]).split("/")[2], sys.argv[1], sorted(threads)]), file=file)

sys.addaudithook(watch)
"""
STEP = """
from evmill.extend import Artifact, StoredEvents, View, step

class Nothing(Artifact):
    pass

@step(View, version=1)
def nothing(events: StoredEvents, out: Nothing) -> None:
    pass
"""
RULE = """
rule threads:
    output: "data/threads.txt"
    shell: "echo ${{OPENCV_FOR_THREADS_NUM:-unset}} ${{EVMILL_LAUNCHER:-unset}} > {output}"
"""


@pytest.mark.parametrize("arguments", [["build"], ["stage", "build"]])
def test_our_steps_are_forked_and_a_plugins_is_not(tmp_path, arguments):
    project = Project.create(tmp_path / "project", exports=[], labels={"detector": "none"})
    save_events(project.raw / "a", random_events(0, 2000))
    (project.root / "plugins").mkdir()
    (project.root / "plugins" / "nothing.py").write_text(STEP)
    with (project.root / "Snakefile").open("a") as file:
        file.write(RULE)
    (tmp_path / "sitecustomize.py").write_text(WATCHER)
    project.environment |= {"PYTHONPATH": str(tmp_path), "WATCHED": str(tmp_path / "seen"), "OPENBLAS_NUM_THREADS": "2"}
    project.build("evmill", *arguments)
    seen = [json.loads(line) for line in (tmp_path / "seen").read_text().splitlines()]
    assert {step for step, command, _ in seen if command != arguments[0]} == {"nothing"}
    assert {"events", "triplets", "summary"} < {step for step, _, _ in seen}
    assert all(threads == [1] for _, _, threads in seen)
    assert (project.root / "data" / "threads.txt").read_text() == "unset unset\n"


def test_the_executor_is_refused_without_the_launcher(project):
    save_events(project.raw / "a", random_events(0, 2000))
    assert "only under `evmill build`" in project.run("snakemake", "--cores", 1, "--executor", "evmill", ok=False)
