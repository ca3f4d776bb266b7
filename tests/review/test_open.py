import http.client
import json
import shutil
import signal
import subprocess
from collections import defaultdict
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import numpy as np
import pytest

from evmill.errors import EvmillError
from evmill.inputs.boxes.audit_file import load_audit
from evmill.labels.reviewing.audit import AUDIT, audit_summary
from evmill.review.api import ReviewApi
from evmill.review.edits import Edit
from support.project import Project
from support.shared import need
from support.tiny import save_tiny

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """One square, which `motion` follows through 12 frames."""
    project = Project.create(
        tmp_path_factory.mktemp("open") / "project",
        exports=["coco"],
        event_images={"windows_ms": []},
        labels={"classes": ["car", "bus", MARKUP]},
        splits={"sequences": {"a": "train"}},
    )
    save_tiny(project.raw / "a")
    project.build("evmill", "stage", "build")
    return project


@pytest.fixture
def project(built, tmp_path, monkeypatch):
    project = built.copy(tmp_path / "project")
    monkeypatch.chdir(project.root)
    return project


@contextmanager
def serving(project, *arguments):
    command = ["evmill", "review", "open", "--no-browser", *arguments]
    options = {"cwd": project.root, "env": project.env(), "stdout": subprocess.PIPE, "text": True}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background shell ignores it
    with subprocess.Popen(command, **options) as server:
        try:
            yield next(line for line in server.stdout if "http://" in line).split()[-1]
        finally:
            server.send_signal(signal.SIGINT)
            project.printed = server.communicate(timeout=60)[0]


@contextmanager
def browsing(url):
    """Gives the page, and a function that presses keys and waits until they have had their effect."""
    need(shutil.which("chromium"), "chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))

        def press(*keys):
            for key in keys:
                page.keyboard.press(key)
            page.wait_for_selector("body[data-busy=false]")
            return page.inner_text("#message")

        page.goto(url)
        press()
        yield page, press
        assert faults == []


def test_a_track_is_corrected_in_the_browser_and_reaches_an_export(project):
    before = project.open().sequence("a").boxes
    with serving(project) as url, browsing(url) as (page, press):
        assert press("Shift+Digit3") == "Saved"
        assert MARKUP in page.inner_text("#list") and page.locator("img").count() == 0
        assert press("u") == "Undone"
        assert not (project.root / "corrections" / "a.json").exists()
        press("Shift+Digit1", "Home", *["ArrowRight"] * 6, "s", "Tab", "Shift+Digit2")
        assert page.locator("#list li").count() == 2
        press("j", "ArrowLeft", "Tab", "j")
        assert page.locator("#list li").count() == 1
        press("u", "End", "Escape", "End", "Tab", "x")
        press("Escape", "Home", "Tab", "e", *["ArrowDown"] * 4, *["Shift+ArrowRight"] * 2, "Enter")
        press("Escape", "Digit2", "n", "Enter", "Enter")
        # The picture of 192x128 fills the canvas's width.
        canvas = page.locator("#picture").bounding_box()
        scale, middle = canvas["width"] / 192, canvas["y"] + canvas["height"] / 2
        page.mouse.move(150 * scale, middle + 20 * scale)
        page.mouse.down()
        page.mouse.move(180 * scale, middle + 40 * scale, steps=3)
        page.mouse.up()
        assert press() == "Saved"
    project.build("evmill", "stage", "build")
    sequence = project.open().sequence("a")
    tracks = sequence.boxes.groupby("track_id").agg({"label": set, "frame": list}).to_numpy().tolist()
    expected = [[{"car"}, [0, 1, 2, 3, 4, 5]], [{"bus"}, [0]], [{"bus"}, [1]], [{"bus"}, [6, 7, 8, 9, 10]]]
    assert sorted(tracks, key=str) == sorted(expected, key=str)
    assert sequence.frames["reviewed"].tolist() == [True] + [False] * 11
    moved = sequence[0].boxes.query("label == 'car'")[["x", "y", "w", "h"]] - before.loc[0, ["x", "y", "w", "h"]]
    assert moved.to_numpy(float)[0] == pytest.approx([0, 2, 1, 0], abs=0.02), "the grid has half the frames' size"
    dragged = sequence[1].boxes.query("label == 'bus'")[["frame_x", "frame_y", "frame_w", "frame_h"]]
    assert dragged.to_numpy()[0] == pytest.approx([149.5, 83.5, 30, 20], abs=0.5)
    coco = json.loads(next((project.built / "exports" / "coco").rglob("*train*.json")).read_text())
    names = {category["id"]: category["name"] for category in coco["categories"]}
    assert (
        sorted(names[box["category_id"]] for box in coco["annotations"] if not box["iscrowd"])
        == ["bus"] * 7 + ["car"] * 6
    )


def test_requests_without_the_token_or_from_another_origin_change_nothing(project):
    with serving(project) as url:
        address = urlsplit(url)

        def status(path, method="POST", body='{"action": "accept_frame", "frame": 0}', **headers):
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
        assert status(edit, body='{"action": "draw", "frame": 0, "label": "car", "box": [0, 0, NaN, 5]}') == 400
        assert status(edit, body='{"action": "draw", "frame": 0, "label": "tram", "box": [0, 0, 5, 5]}') == 409
        assert [status(f"{address.path}../params.yaml", "GET"), status(f"{address.path}edit?sequence=../a")] == [
            404,
            409,
        ]
        assert not (project.root / "corrections" / "a.json").exists()
        assert status(edit, Origin=f"http://{address.netloc}") == 200
    assert (project.root / "corrections" / "a.json").exists()
    assert "Changes saved: 1." in project.printed


def tracks_of(session):
    tracks = defaultdict(set)
    for frame, boxes in session.boxes.items():
        for shown in boxes:
            tracks[shown.track].add((frame, shown.label, shown.box, shown.source, shown.stated_moving))
    return {frozenset(track) for track in tracks.values()}


def test_after_any_edits_the_file_holds_what_the_page_shows_and_undo_takes_all_back(project):
    api, rng = ReviewApi(), np.random.default_rng(0)
    session, reopened = api.session("a"), ReviewApi().session("a")
    start = tracks_of(session)
    actions = ["accept_frame", "accept", "delete", "reclass", "moving", "move", "move", "draw", "draw", "split", "join"]
    for _ in range(12):
        for _ in range(12):
            numbers = [shown.track for boxes in session.boxes.values() for shown in boxes] or [0]
            frame, action = int(rng.integers(12)), str(rng.choice(actions))
            box = (np.array([8 * frame + 12, 40, 24, 24]) + rng.normal(0, rng.choice([1, 20]), 4)).clip(1).round(2)
            track, other = rng.choice(numbers, 2).tolist()
            values = {"label": str(rng.choice(["car", "bus"])), "box": box.tolist(), "moving": False, "other": other}
            values["track"] = None if action == "draw" and rng.random() < 0.6 else track
            with suppress(EvmillError):
                api.edit("a", Edit(action=action, frame=frame, whole_track=rng.random() < 0.15, **values))
            reopened._load()
            assert tracks_of(reopened) == tracks_of(session), action
        assert api.edits > 2
        while api.edits:
            api.edit("a", Edit(action="undo", frame=0))
        assert (tracks_of(session), session.store.path.exists()) == (start, False)


def test_a_second_page_cannot_overwrite_the_first(project):
    first, second = ReviewApi(), ReviewApi()
    first.edit("a", Edit(action="accept_frame", frame=0))
    with pytest.raises(EvmillError, match="changed elsewhere"):
        second.edit("a", Edit(action="accept_frame", frame=1))
    second.edit("a", Edit(action="accept_frame", frame=1))
    assert sorted(ReviewApi().session("a").corrections) == [0, 1]


def test_an_audit_is_not_flattered_by_its_corrections_and_knows_when_it_is_outdated(project):
    def summary():
        return audit_summary(AUDIT, {view.name: view.info("labels")["digest"] for view in project.open().views()})

    with serving(project, "--audit", "5") as url, browsing(url) as (_, press):
        press("Enter", "Tab", "x", "Enter", "n", "Enter", "Enter", "n", "Enter", "Enter")
        assert "only the boxes of its own samples" in press("Tab", "Shift+X")
    assert "4 samples were looked at, of 5 drawn" in project.printed
    project.build("evmill", "stage", "build")
    assert len(project.open().sequence("a").boxes) == 12 - 1 + 2
    assert (summary().precision, summary().recall, summary().outdated) == (3 / 4, 3 / 5, False)

    drawn = [sample.frame for sample in load_audit(AUDIT).samples]
    more = [sample.frame for sample in ReviewApi(audit=7).auditor.audit.samples]
    assert (more[:5], len(set(more)), summary().looked_at) == (drawn, 7, 4)
    api = ReviewApi()
    frame = min(set(range(12)) - set(more))
    api.edit("a", Edit(action="delete", frame=frame, track=api.session("a").boxes[frame][0].track))
    project.build("evmill", "stage", "build")
    assert "outdated" in summary().sentence()
    assert ReviewApi(audit=3).auditor.is_new
