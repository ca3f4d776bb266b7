"""The review page in a browser."""

import json
import shutil
import signal
import subprocess
import time

import cv2
import numpy as np
import pytest

from evmill.inputs.boxes.audit_file import load_audit
from evmill.labels.reviewing.audit import AUDIT
from support.reviewing import MARKUP, Tab, chromium, serving
from support.shared import need
from support.tiny import square_at

STANDING = (140, 18)
"""The middle of track 2."""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def url(reviewed):
    with serving(reviewed) as url:
        yield f"{url}#sequence=a&frame=0"


@pytest.fixture
def tab(browser, url):
    tab = Tab(browser, url)
    yield tab
    tab.page.close()


def built(project):
    project.build("evmill", "stage", "build")
    return project.open().sequence("a").boxes


def test_edits_reach_an_export_and_the_page_carries_on_after_a_build(reviewed, tab):
    tab.click(*STANDING)
    assert tab.press("Shift+Digit3") == "Saved"
    assert MARKUP in tab.page.inner_text("#list")
    assert tab.page.locator("img").count() == 0
    assert tab.press("u") == "Undone"
    tab.press("Shift+Digit2")
    reviewed.build()
    assert tab.press("ArrowRight") == ""
    assert tab.press("x") == "Saved: one box of track 2 is deleted."
    assert sorted(tab.boxes()) == [1, 3]
    built(reviewed)
    coco = json.loads((reviewed.built / "exports/coco/train.json").read_text())
    names = {category["id"]: category["name"] for category in coco["categories"]}
    assert sorted(names[box["category_id"]] for box in coco["annotations"]) == ["bus"] * 11 + ["car"] * 17


def test_edits_during_a_build_leave_the_sequence_in_the_dataset(reviewed, tab):
    tab.click(*STANDING)
    tab.press("Digit2")
    with subprocess.Popen(["evmill", "build"], env=reviewed.env(), stdout=subprocess.DEVNULL) as build:
        while build.poll() is None:
            assert tab.press("m") == "Saved"
    assert build.returncode == 0
    assert reviewed.open().sequence("a")[0].boxes["label"].tolist() == ["car", "bus", "car"]


def test_a_stale_tab_is_refreshed_and_its_edit_then_names_the_same_track(reviewed, browser, url, tab):
    other = Tab(browser, url)
    other.page.route("**/revision?*", lambda route: None)  # it does not notice by itself
    other.click(*STANDING)
    tab.click(24, 50)
    tab.press("Shift+X")
    reviewed.build("evmill", "stage", "build")
    assert "Not saved" in other.press("Shift+Digit2")
    assert sorted(other.boxes()) == [2, 3]
    assert other.press("Shift+Digit2") == "Saved"
    assert built(reviewed).groupby("track_id")["label"].first().to_dict() == {2: "bus", 3: "car"}
    tab.page.wait_for_selector("#list li:has-text('2 bus')")
    other.page.close()


def test_undo_takes_back_only_its_own_tabs_change(browser, url, tab):
    tab.click(*STANDING)
    tab.press("Digit2")
    other = Tab(browser, url.replace("frame=0", "frame=3"))
    other.click(*STANDING)
    other.press("x")
    tab.page.wait_for_selector("#message:has-text('changed elsewhere')")
    assert tab.press("u") == "Undone"
    assert tab.boxes()[2]["label"] == "car"
    assert tab.press("u") == "There is nothing to undo."
    tab.press(*["ArrowRight"] * 3)
    assert 2 not in tab.boxes()
    other.page.close()


def test_undo_outlasts_a_kill_and_the_address_keeps_the_frame(reviewed, browser):
    with serving(reviewed, stop=signal.SIGKILL) as url:
        tab = Tab(browser, f"{url}#sequence=a&frame=0")
        tab.press(*["ArrowRight"] * 7)
        tab.click(*STANDING)
        tab.press("x")
        tab.page.wait_for_url("**frame=7")
        tab.page.reload()
        tab.settled()
        assert tab.page.inner_text("#place").startswith("Frame 7 ")
    assert "does not answer" in tab.press("Enter")
    tab.page.close()
    with serving(reviewed) as url:
        tab = Tab(browser, url)
        assert tab.press("u") == "Undone"
        assert (tab.state("state.frame.frame"), sorted(tab.boxes())) == (7, [1, 2])
        tab.page.close()


def test_only_what_was_seen_becomes_corrected(reviewed, tab):
    assert tab.drag(STANDING, (150, 100)) == "Saved"
    tab.click(30, 100)
    tab.press("ArrowRight")
    assert "2 of the 5 boxes" in tab.press("Shift+A")
    boxes = built(reviewed)
    corrected = boxes[boxes["source"] == "corrected"]
    assert corrected[["frame", "track_id"]].to_numpy().tolist() == [[0, 2], [0, 3], [1, 3]]
    assert corrected.iloc[0][["frame_x", "frame_y"]].tolist() == pytest.approx([140, 90], abs=0.5)
    assert (boxes["track_id"] == 2).sum() == 12


@pytest.mark.parametrize("key", ["Shift+X", "Enter"])
def test_a_key_that_is_pressed_twice_acts_once(tab, key):
    tab.click(*STANDING)
    tab.page.wait_for_timeout(400)
    twice = "keys => [0, 1].forEach(() => document.dispatchEvent(new KeyboardEvent('keydown', keys)))"
    tab.page.evaluate(twice, {"key": key.removeprefix("Shift+"), "shiftKey": "Shift" in key})
    assert "did nothing" in tab.settled()
    done = tab.state("[state.sequence.tracks.length, state.sequence.accepted]")
    assert done == ([3, [0]] if key == "Enter" else [2, []])


def test_a_new_box_shows_its_class_before_it_is_saved(reviewed, tab):
    tab.click(*STANDING)
    assert "a new car" in tab.drag((150, 84), (180, 104))
    assert not (reviewed.root / "corrections" / "a.json").exists()
    assert "a new bus" in tab.press("Digit2")
    assert tab.press("Enter") == "Saved"
    assert {track: box["label"] for track, box in tab.boxes().items()} == {1: "car", 2: "car", 3: "car", 4: "bus"}
    assert tab.boxes()[4]["box"] == pytest.approx([150, 84, 30, 20], abs=0.3)


def test_each_side_resizes_and_a_box_outside_the_picture_is_refused(tab):
    tab.click(*STANDING)
    for start, end in (((130, 18), (125, 18)), ((150, 18), (156, 30)), ((140, 8), (140, 4)), ((140, 28), (140, 31))):
        assert tab.drag(start, end) == "Saved"
    assert tab.boxes()[2]["box"] == pytest.approx([125, 4, 31, 27], abs=0.3)
    assert "Not saved" in tab.drag(STANDING, (260, 18))
    assert "Not saved" in tab.drag((125, 18), (155.5, 18))
    assert tab.boxes()[2]["box"] == pytest.approx([125, 4, 31, 27], abs=0.3)


def test_a_track_is_carried_on_by_dragging_its_box(reviewed, tab):
    tab.click(30, 100)
    tab.press(*["ArrowRight"] * 8, "Shift+N")
    tab.drag((30, 100), (70, 100))
    assert tab.press("Enter") == "Saved"
    track = built(reviewed).query("track_id == 3 and frame >= 4")
    assert track["frame_x"].tolist() == pytest.approx([20, 30, 40, 50, 60], abs=0.3)
    assert track["source"].tolist() == ["imported", *["interpolated"] * 3, "corrected"]


def test_a_missed_object_is_drawn_once_and_followed_both_ways(reviewed, tab):
    tab.click(24, 50)
    tab.press("Shift+X")
    tab.page.evaluate("location.hash = 'sequence=a&frame=5'")
    tab.page.wait_for_selector("#place:has-text('Frame 5')")
    tab.drag((49, 37), (78, 66))
    assert "in 12 frames" in tab.press("t")
    assert "in 10 frames" in tab.press(*["ArrowRight"] * 5, "x")
    tab.press("Enter")
    track = built(reviewed).query("track_id > 3")
    assert track["frame_x"].tolist() == pytest.approx(2 * square_at(20_000 + 40_000 * np.arange(10)) - 3, abs=1.5)
    assert track["source"].tolist() == ["interpolated"] * 5 + ["corrected"] * 5


def test_events_are_shown_beside_the_frame_and_one_can_play_zoom_and_pan(tab):
    def counts():
        shot = cv2.imdecode(np.frombuffer(tab.page.locator("#picture").screenshot(), np.uint8), cv2.IMREAD_COLOR)
        return [
            (np.abs(shot.astype(int) - bgr).max(axis=2) < 50).sum() > 100 for bgr in ((40, 120, 250), (255, 90, 20))
        ]

    tab.press("h")
    assert counts() == [True, False], "the orange square, and no blue event"
    tab.press("v")
    assert counts() == [False, True]
    tab.press("b")
    assert counts() == [True, True]
    tab.press("b")
    before = tab.point(*STANDING)
    tab.page.mouse.move(*before)
    tab.page.mouse.wheel(0, -100)
    tab.page.wait_for_timeout(200)
    assert tab.state("state.zoom")[2] == pytest.approx(160)
    assert tab.point(*STANDING) == pytest.approx(before, abs=1)
    target = tab.point(120, 30)
    tab.drag(STANDING, (120, 30), "right")
    assert tab.point(*STANDING) == pytest.approx(target, abs=1)
    tab.press("Space")
    tab.page.wait_for_selector("#place:has-text('Frame 11')")


def report_verdict(project):
    project.build("evmill", "stage", "build")
    return (project.built / "report" / "report.html").read_text().partition("Can I train on this? ")[2][:8]


def test_half_an_audit_goes_on_after_another_correction_and_a_build(reviewed, browser):
    with serving(reviewed, "--audit", "4") as url:
        tab = Tab(browser, url)
        assert report_verdict(reviewed) == "Not yet."
        tab.press("Enter", "Tab", "x", "Enter")
        assert "only the boxes of its own samples" in tab.press("Tab", "Shift+X")
    drawn = [sample.frame for sample in load_audit(AUDIT).samples]
    with serving(reviewed) as url:
        tab = Tab(browser, f"{url}#sequence=a&frame={min(set(range(12)) - set(drawn))}")
        tab.press("Tab", "Digit2")
    assert report_verdict(reviewed) == "Not yet."
    with serving(reviewed, "--audit", "4") as url:
        assert "complete" in Tab(browser, url).press("Enter", "Enter")
    assert [sample.frame for sample in load_audit(AUDIT).samples] == drawn
    labels = sum(3 if frame < 5 else 2 for frame in drawn)
    assert f"precision was {1 - 1 / labels:.2f}" in reviewed.printed
    assert report_verdict(reviewed) == "Yes, but"


@pytest.mark.long
def test_the_main_path_in_firefox(reviewed, url):
    need(shutil.which("firefox") and shutil.which("geckodriver"), "firefox and geckodriver on PATH")
    from selenium import webdriver
    from selenium.webdriver import ActionChains, Keys
    from selenium.webdriver.support.wait import WebDriverWait

    options = webdriver.FirefoxOptions()
    options.add_argument("-headless")
    options.set_preference("network.dns.forceResolve", "127.0.0.1")  # Firefox's own services get nowhere
    with webdriver.Firefox(options, webdriver.FirefoxService(shutil.which("geckodriver"))) as firefox:

        def do(actions):
            time.sleep(0.4)
            actions.perform()
            WebDriverWait(firefox, 20).until(lambda _: firefox.find_elements("css selector", "[data-busy=false]"))
            return firefox.find_element("id", "message").text

        def press(*keys):
            return do(ActionChains(firefox).send_keys(*keys))

        firefox.get(url)
        press("v", "b", Keys.TAB, Keys.TAB, Keys.TAB)
        assert press("2") == "Saved"
        press("b", Keys.ARROW_RIGHT)
        picture = firefox.find_element("id", "picture")
        drag = ActionChains(firefox).move_to_element_with_offset(picture, 100, 60).click_and_hold()
        assert "a new car" in do(drag.move_by_offset(60, 60).release())
        assert press(Keys.ENTER) == "Saved"
        assert "frame 1 is accepted" in press(Keys.ENTER)
        assert press("u") == "Undone"
    corrected = built(reviewed).query("source == 'corrected'")
    assert corrected[["frame", "label"]].to_numpy().tolist() == [[0, "bus"], [1, "car"]]
