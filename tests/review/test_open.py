"""The review's server: what it stores, against builds, other tabs and kills."""

import http.client
import json
import shutil
import subprocess
from contextlib import suppress
from urllib.parse import urlsplit

import av
import cv2
import numpy as np
import pytest

from evmill.errors import EvmillError
from evmill.inputs.boxes.audit_file import load_audit
from evmill.labels.reviewing.audit import AUDIT
from evmill.labels.table import FRAME_BOX
from evmill.review import session
from evmill.review.api import ReviewApi
from evmill.review.edits import Edit
from support import objects
from support.project import Project, save_events
from support.reviewing import send, serving, shown_by
from support.tiny import SIZE, square_at, tiny

ACTIONS = ["accept_frame", "accept", "delete", "reclass", "moving", "move", "move", "draw", "draw", "split", "join"]


def test_requests_without_the_token_or_from_another_origin_change_nothing(reviewed):
    with serving(reviewed) as url:
        address = urlsplit(url)

        revision = ReviewApi().session("a").revision

        def of(action, **values):
            return json.dumps({"action": action, "frame": 0, "revision": revision, **values})

        def status(path, method="POST", body=of("accept_frame"), **headers):  # noqa: B008
            connection = http.client.HTTPConnection(address.netloc)
            headers = {"Content-Type": headers.pop("kind", "application/json")} | headers
            connection.request(method, path, body if method == "POST" else None, headers)
            with connection.getresponse() as response:
                return response.status

        edit = f"{address.path}edit?sequence=a"
        assert [status("/", "GET"), status("/edit?sequence=a"), status(f"/{'x' * 32}/edit?sequence=a")] == [403] * 3
        assert [status(edit, Origin=origin) for origin in ("http://example.org", "null", "http://127.0.0.1")] == [
            403
        ] * 3
        assert status(edit, Host=f"example.org:{address.port}") == 403
        assert [status(edit, kind="text/plain"), status(edit, body="{"), status(edit, "GET")] == [400, 400, 404]
        assert status(edit, body=of("draw", label="car", box=[0, 0, np.nan, 5])) == 400
        assert status(edit, body=of("draw", label="tram", box=[0, 0, 9, 9])) == 409
        assert [status(f"{address.path}../params.yaml", "GET"), status(f"{address.path}edit?sequence=../a")] == [
            404,
            409,
        ]
        assert not (reviewed.root / "corrections" / "a.json").exists()
        assert status(edit, Origin=f"http://{address.netloc}") == 200
    assert (reviewed.root / "corrections" / "a.json").exists()
    assert "Changes saved: 1." in reviewed.printed


def assert_built_as_shown(project, shown):
    boxes = project.open().sequence("a").boxes.set_index(["frame", "track_id"])
    assert sorted(boxes.index) == sorted(shown)
    for key, (label, source, box) in shown.items():
        assert boxes.loc[key, ["label", "source"]].tolist() == [label, source]
        assert boxes.loc[key, FRAME_BOX].tolist() == pytest.approx(box, abs=0.51)


def random_edit(rng, shown):
    tracks = sorted({track for _, track in shown}) or [0]
    frame, action = int(rng.integers(12)), str(rng.choice([*ACTIONS, "undo"]))
    track, other = rng.choice(tracks, 2).tolist()
    box = (np.array([8 * frame + 12, 40, 24, 24]) + rng.normal(0, rng.choice([1, 20]), 4)).clip(1).round(2)
    values = {"label": str(rng.choice(["car", "bus"])), "box": box.tolist(), "moving": False, "other": other}
    values["track"] = None if action == "draw" and rng.random() < 0.6 else track
    return values | {"action": action, "frame": frame, "whole_track": rng.random() < 0.15}


def grouping(shown, without):
    """Gives the boxes of each track but some."""
    tracks = {}
    for (frame, track), box in shown.items():
        tracks.setdefault(track, set()).add((frame, box))
    return {track: boxes for track, boxes in tracks.items() if track not in without}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 6))])
def test_after_edits_undos_tabs_builds_and_kills_the_dataset_is_what_the_page_showed(reviewed, monkeypatch, seed):
    rng, servers = np.random.default_rng(seed), [ReviewApi(), ReviewApi()]
    for _ in range(3):
        build = subprocess.Popen(["evmill", "stage", "build"], env=reviewed.env(), stdout=subprocess.DEVNULL)
        for _ in range(60):
            number = int(rng.integers(2))
            api, before = servers[number], shown_by(servers[number])
            edit = random_edit(rng, before)
            is_killed = rng.random() < 0.08
            with monkeypatch.context() as patch, suppress(EvmillError, ZeroDivisionError):
                if is_killed:  # between the history and the corrections
                    patch.setattr(session.Session, "save", lambda *_: 1 / 0)
                send(api, tab=str(rng.integers(2)), **edit)
            if is_killed:
                servers[number] = ReviewApi()
            after = shown_by(servers[number])
            assert after == shown_by(servers[1 - number]), edit
            if edit["action"] not in ("undo", "accept_frame"):
                others = grouping(before, {edit["track"], edit["other"]})
                assert others.items() <= grouping(after, ()).items(), "no other track has changed"
            if edit["action"] in ("accept_frame", "accept", "reclass", "moving", "move"):
                assert after.keys() == before.keys(), edit
        assert build.wait() == 0
    shown = shown_by(servers[0])
    reviewed.build("evmill", "stage", "build")
    assert_built_as_shown(reviewed, shown)
    assert shown_by(servers[1]) == shown


def test_undo_takes_back_every_edit_also_after_a_restart(reviewed):
    api, rng = ReviewApi(), np.random.default_rng(0)
    start = shown_by(api)
    for _ in range(60):
        with suppress(EvmillError):
            send(api, **random_edit(rng, shown_by(api)))
    assert api.edits > 20
    restarted = ReviewApi()
    for _ in range(api.edits):
        send(restarted, "undo", 0)
    assert shown_by(restarted) == start
    assert not (reviewed.root / "corrections" / "a.json").exists()


def test_a_split_and_a_join_check_no_box_and_keep_the_other_ids(reviewed):
    api = ReviewApi()
    send(api, "split", 6, track=1)
    later = max(track for _, track in shown_by(api))
    send(api, "delete", 0, track=2, whole_track=True)
    send(api, "join", 6, track=3, other=later)
    reviewed.build("evmill", "stage", "build")
    boxes = reviewed.open().sequence("a").boxes
    assert boxes.groupby("track_id")["frame"].agg(list).to_dict() == {1: [*range(6)], 3: [*range(5), *range(6, 12)]}
    assert set(boxes["source"]) == {"imported"}


def test_a_build_uses_the_corrections_that_it_started_with(reviewed):
    """The file goes after the build has planned, and before the labels are made."""
    api = ReviewApi()
    send(api, "delete", 0, track=2, whole_track=True)
    shown, path = shown_by(api), reviewed.root / "corrections" / "a.json"
    shutil.rmtree(reviewed.root / ".evmill/jobs")
    command = ["evmill", "build"]
    with subprocess.Popen(command, env=reviewed.env(), stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as build:
        while not list(reviewed.root.glob(".evmill/jobs/*.call")):
            assert build.poll() is None
        path.unlink()
        printed = build.communicate()[0]
    assert build.returncode == 0, printed
    assert_built_as_shown(reviewed, shown)


def test_a_drawn_object_is_followed_through_events_alone(tmp_path, monkeypatch):
    project = Project.create(tmp_path / "p", **objects.PLAIN, labels={"event_detector": "none"})
    save_events(project.raw / "a", tiny().events, SIZE)
    project.build("evmill", "stage", "build")
    monkeypatch.chdir(project.root)
    api = ReviewApi()
    samples = project.open().sequence("a").frames.set_index("frame")["t_us"]
    start = int(samples.index[len(samples) // 2])
    path = send(api, "follow", start, box=(square_at(samples[start]) - 2, 18, 16, 15))["path"]
    assert api.sequence("a")["kinds"] == ["events"]
    assert len(path) >= len(samples) - 2
    assert [box[0] for box, _ in path.values()] == pytest.approx(square_at(samples[list(path)]) - 2, abs=2)


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "avi"])
def test_a_video_shows_and_corrects_the_right_frame_after_a_jump(tmp_path, monkeypatch, suffix):
    project = Project.create(tmp_path / "p", **objects.PLAIN, labels={"detector": "none"})
    (project.raw / "a").mkdir(parents=True)
    with av.open(project.raw / "a" / f"video.{suffix}", "w") as container:
        stream = container.add_stream("libx264", 25, {"g": "25", "bf": "3"}, width=192, height=64)
        for number in range(150):
            picture = cv2.rectangle(np.zeros((64, 192, 3), np.uint8), (number, 20, 20, 20), (255, 255, 255), -1)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture)))
        container.mux(stream.encode())
    project.build("evmill", "stage", "build")
    monkeypatch.chdir(project.root)
    api = ReviewApi()
    for frame in (124, 49, 75, 149, 3):
        picture = cv2.imdecode(np.frombuffer(api.picture("a", frame, "frame"), np.uint8), cv2.IMREAD_GRAYSCALE)
        assert np.flatnonzero(picture[30] > 128)[0] == frame
    send(api, "draw", 124, label="car", box=(124, 20, 20, 20))
    project.build("evmill", "stage", "build")
    assert project.open().sequence("a").boxes["frame"].tolist() == [124]


def test_an_audit_is_enlarged_or_replaced_only_with_consent(reviewed):
    def drawn(*arguments):
        with serving(reviewed, *arguments):
            return [sample.frame for sample in load_audit(AUDIT).samples]

    first = drawn("--audit", "3")
    assert drawn("--audit", "6") == first
    assert "Enlarge it to 6" in reviewed.printed
    more = drawn("--audit", "6", "--yes")
    assert (more[:3], len(set(more))) == (first, 6)

    stored = AUDIT.read_bytes()
    reviewed.describe("a", labels="none")
    reviewed.build("evmill", "stage", "build")
    assert "outdated" in reviewed.run("evmill", "review", "open", "--audit", "2", "--no-browser", ok=False)
    assert AUDIT.read_bytes() == stored
    assert len(drawn("--audit", "2", "--yes")) == 2


def test_an_edit_of_another_state_is_refused(reviewed):
    api = ReviewApi()
    stale = Edit(action="delete", frame=0, track=1, revision=api.session("a").revision)
    send(ReviewApi(), "delete", 0, track=2)
    with pytest.raises(EvmillError, match="changed elsewhere"):
        api.edit("a", stale)
    assert (0, 1) in shown_by(api)
