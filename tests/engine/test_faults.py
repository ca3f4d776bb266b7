"""Whatever interrupts a build, the next plain one ends with the bytes of an undisturbed one."""

import os
import shlex
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import evmill
from support.project import Project, random_events, save_events
from support.shared import need
from support.tiny import save_tiny


@pytest.fixture(scope="module")
def unbuilt(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    project = Project.create(
        folder / "project", exports=["yolo"], event_images={"windows_ms": []}, labels={"detector": "none"}
    )
    save_events(project.raw / "a", random_events(0, 200_000))
    undisturbed, start = project.copy(folder / "undisturbed"), time.monotonic()
    undisturbed.build()
    project.seconds, project.expected = time.monotonic() - start, undisturbed.files()
    return project


@pytest.fixture
def fresh(unbuilt, tmp_path):
    return unbuilt.copy(tmp_path / "project")


def start(project):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background shell ignores it
    return subprocess.Popen(["evmill", "build"], cwd=project.root, env=project.env(), **options)


def wait_for(process, project, pattern):
    while not any(project.root.glob(pattern)):
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.005)


def assert_next_build_mends(project, unbuilt):
    project.build()
    assert project.files() == unbuilt.expected
    assert project.run("dvc", "status", "--json").strip() == '{"build": ["always changed"]}'


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.long] * (seed % 9 != 1)) for seed in range(20)])
def test_sigkill(unbuilt, fresh, seed):
    """Each seed draws from its own twentieth of the build. Odd ones kill every process, even ones only the first."""
    process = start(fresh)
    time.sleep(unbuilt.seconds * (seed + np.random.default_rng(seed).random()) / 20)
    (os.killpg if seed % 2 else os.kill)(process.pid, signal.SIGKILL)
    process.communicate()
    assert_next_build_mends(fresh, unbuilt)


def test_ctrl_c_after_a_second_build_was_turned_away_and_dvc_left_empty_files(unbuilt, fresh):
    process = start(fresh)
    wait_for(process, fresh, "data/build/events/a/*.done")
    os.killpg(process.pid, signal.SIGSTOP)
    try:
        for command in (("evmill", "build"), ("snakemake", "--cores", "1", "--rerun-incomplete")):
            assert "Another build of this project is running" in fresh.run(*command, ok=False)
    finally:
        os.killpg(process.pid, signal.SIGCONT)
    os.killpg(process.pid, signal.SIGINT)
    printed = process.communicate()[0]
    assert (process.returncode, "Traceback" in printed, "finished jobs are kept" in printed) == (130, False, True)
    with pytest.raises(evmill.EvmillError, match="unfinished build"):
        fresh.open()
    for name in ("dvc.lock", "data/raw/a.dvc"):  # as when DVC is killed while it writes them
        (fresh.root / name).touch()
    assert_next_build_mends(fresh, unbuilt)


def test_a_raw_file_that_changes_during_the_build(unbuilt, fresh):
    process, path = start(fresh), fresh.raw / "a" / "events.npy"
    original = path.read_bytes()
    wait_for(process, fresh, ".evmill/schedule.json")
    np.save(path, random_events(1).records())
    assert "data/raw/a/events.npy changed during the build" in process.communicate()[0]
    assert (process.returncode, list(fresh.built.glob("events/*/*.done"))) == (1, [])
    path.write_bytes(original)
    assert_next_build_mends(fresh, unbuilt)


def with_own_mounts(project, script):
    prefix = ["unshare", "--mount", *["--map-root-user"] * (os.geteuid() != 0)]
    need(shutil.which("unshare") and not subprocess.run([*prefix, "true"]).returncode, "`unshare --mount`")
    return project.run(*prefix, "sh", "-ec", script)


@pytest.mark.parametrize(
    "free_kb", [400, *(pytest.param(kb, marks=pytest.mark.long) for kb in (0, 8, 40, 100, 200, 600, 800, 1000, 1200))]
)
def test_a_full_disk(unbuilt, fresh, free_kb):
    printed = with_own_mounts(
        fresh,
        f"""mkdir ../disk; mount -t tmpfs tmpfs ../disk; cp -a . ../disk; cd ../disk
        mount -o remount,size=$(($(df -k --output=used . | tail -1) + {free_kb}))k .
        if evmill build; then exit 1; fi; cp -a . ../project""",
    )
    assert "The disk is full" in printed
    assert_next_build_mends(fresh, unbuilt)


def test_kernels_are_cached_where_neither_the_package_nor_home_can_be_written(unbuilt, fresh):
    package = shlex.quote(str(Path(evmill.__file__).parent))
    with_own_mounts(
        fresh,
        f"mount --bind -o ro {package} {package}; unset XDG_CACHE_HOME NUMBA_CACHE_DIR; "
        f"export XDG_CACHE_HOME={package}/cache; evmill stage build",
    )
    assert any((fresh.root / ".evmill" / "numba").rglob("*.nbc"))
    assert fresh.files() == unbuilt.expected


def test_tags_cannot_lead_an_export_out_of_its_folder(project, tmp_path):
    save_tiny(project.raw / "a", tags={"time": "../" * 7 + "escaped", "area": str(tmp_path / "escaped")})
    project.set(exports=["cosec", "tumtraf"], event_images={"windows_ms": []}, splits={"sequences": {"a": "test"}})
    project.build("evmill", "stage", "build")
    assert [path.name for path in tmp_path.iterdir()] == ["project"]
    assert {path.parts[0] for path in map(Path, project.files()) if "escaped" in str(path).lower()} <= {
        "exports",
        "export_parts",
    }
    project.describe("a", rig="../../escaped")
    assert "cannot be the name" in project.run("evmill", "build", "--dry-run", ok=False)
