"""A build passes over the sequences that an earlier one found sound, and still misses no change in them."""

import time
from contextlib import chdir

import pytest

from evmill.project import known_recordings
from evmill.project.plan import make_plan
from evmill.project.settled import SettledResults
from evmill.versioning.workspace import Workspace
from support.project import Project, random_events, save_events
from support.tiny import save_tiny

NAMES = ("calm", "damaged", "stray", "unrecorded", "tagged", "grown")
WHOLE = {"dataset", "report"}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    root = tmp_path_factory.mktemp("settled") / "project"
    project = Project.create(root, exports=[], event_images={"windows_ms": []}, labels={"detector": "none"})
    for seed, name in enumerate(NAMES):
        save_events(project.raw / name, random_events(seed, 2000))
    save_tiny(project.raw / "outside", calibration="../../../shared.yaml")
    (project.raw / "outside" / "calibration.yaml").rename(root / "shared.yaml")
    project.build()
    time.sleep(2.1)  # the times of younger files are not trusted
    assert project.build() == set()
    return project


def settled_names(project):
    with chdir(project.root):
        plan = make_plan(Workspace())
        return {job.name for job in SettledResults(plan).jobs if job.rule == "summary"}


def test_only_a_folder_whose_settings_lead_outside_is_looked_into_again(project, monkeypatch):
    looked_into = []
    discover = known_recordings.discover_recording

    def noting(name, *arguments):
        looked_into.append(name)
        return discover(name, *arguments)

    monkeypatch.setattr(known_recordings, "discover_recording", noting)
    assert settled_names(project) == {*NAMES, "outside"}
    assert looked_into == ["outside"]


def test_each_kind_of_change_is_seen_in_a_settled_sequence(project):
    verdicts = project.built / "filter" / "damaged" / "verdicts.h5"
    sound_bytes = verdicts.read_bytes()
    verdicts.unlink()
    verdicts.write_bytes(sound_bytes[::-1])
    (project.built / "labels" / "stray" / "mine.txt").write_text("mine")
    pointer = project.root / "data" / "versions" / "unrecorded.dvc"
    pointer.unlink()
    (project.root / "sequences").mkdir(exist_ok=True)
    (project.root / "sequences" / "tagged.yaml").write_text("tags: {weather: rain}")
    (project.raw / "grown" / "imu.csv").write_text(
        "t_us,ax,ay,az,gx,gy,gz\n" + "".join(f"{1000 * row},0,0,9.81,0,0,0.01\n" for row in range(200))
    )

    ran = project.build()
    assert {"filter/damaged", "tables/grown"} <= ran
    assert not any(folder.endswith("/calm") for folder in ran)
    assert verdicts.read_bytes() == sound_bytes
    assert pointer.exists()
    assert project.open().sequence("tagged").tags == {"weather": "rain"}
    assert "mine.txt" in project.printed

    time.sleep(2.1)
    project.build()
    save_events(project.raw / "new", random_events(9, 2000))
    project.build()
    assert "mine.txt" in project.printed, "a sequence with a stray file never settles"


def test_a_settled_sequence_follows_a_file_outside_its_folder(project):
    (project.root / "shared.yaml").unlink()
    assert "shared.yaml" in project.run("evmill", "build", ok=False)
