"""The review page in Chromium, on 10,000 simulated frames of 640x480 with 100,000 boxes."""

import time

import cv2
import numpy as np
import pandas as pd

from measuring import scratch, table
from support import objects
from support.project import Project
from support.reviewing import Tab, chromium, serving

FRAMES, AT_ONCE, TRACK_FRAMES = 10_000, 10, 100
TIMED = """async ([key, shiftKey]) => {
  const start = performance.now();
  document.dispatchEvent(new KeyboardEvent("keydown", {key, shiftKey}));
  await (await import("./turns.js")).inTurn(() => {});
  return performance.now() - start;
}"""


def run():
    with scratch() as folder:
        measure(long_project(folder / "project"))


def long_project(root):
    project, rng = Project.create(root, **objects.PLAIN), np.random.default_rng(0)
    (folder := project.raw / "long" / "frames").mkdir(parents=True)
    backdrop = cv2.resize(rng.integers(40, 200, (60, 80, 3), np.uint8), (640, 480), interpolation=cv2.INTER_CUBIC)
    frame, lane = np.divmod(np.arange(FRAMES * AT_ONCE), AT_ONCE)
    lap, step = np.divmod(frame + 10 * lane, TRACK_FRAMES)
    boxes = pd.DataFrame({"frame": frame, "track_id": lap * AT_ONCE + lane, "x": 5 * step + 20, "y": 45 * lane + 10})
    for number, own in boxes.groupby("frame"):
        picture = backdrop.copy()
        for box in own.itertuples():
            cv2.rectangle(picture, (box.x, box.y, 50, 35), (40, 120, 250), -1)
        cv2.imwrite(str(folder / f"{number:06d}.jpg"), picture)
    objects.save_labels(folder.parent, boxes.assign(label="car", w=50, h=35), FRAMES)
    project.describe("long", frames={"rate_hz": 25}, labels="labels.json")
    project.build("evmill", "stage", "build")
    return project


def measure(project):
    with chromium() as browser:
        started = time.perf_counter()
        with serving(project) as url:
            served = time.perf_counter()
            tab = Tab(browser, f"{url}#sequence=long&frame=5000")
            rows = [
                ("The command starts", 1000 * (served - started)),
                ("The page opens", 1000 * (time.perf_counter() - served)),
            ]
            actions = {"Step": "ArrowRight", "Jump to another track": "ArrowDown", "Reclass a box": "c"}
            actions |= {"Accept a frame": "Enter", "Undo": "u", "Reclass a track of 100 boxes": "Shift+c"}
            for title, key in actions.items():
                times_ms = []
                for _ in range(15):
                    tab.press("ArrowDown" if key == "Shift+c" else "Tab")
                    tab.page.wait_for_timeout(350)
                    times_ms.append(tab.page.evaluate(TIMED, [key.removeprefix("Shift+"), "Shift" in key]))
                    assert tab.page.locator("#message.fault").count() == 0
                rows.append((title, np.median(times_ms)))
    table(["Review", "Milliseconds"], [(title, round(ms)) for title, ms in rows])
