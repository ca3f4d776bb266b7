"""A project to review, its server, and its page in a browser."""

import shutil
import signal
import subprocess
from contextlib import contextmanager

import numpy as np
import pandas as pd

from evmill.review.edits import Edit
from support import objects
from support.project import Project
from support.shared import need
from support.tiny import save_tiny, square_at

MARKUP = "<img src=x onerror=alert(1)>"
QUIET = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
_LOOK_MS = 330
"""The page takes no verdict on a picture sooner than this."""


def project_to_review(root):
    """Gives 12 frames of 192x128 with three imported tracks: two that stand from the start, and a moving square."""
    settings = objects.PLAIN | {"exports": ["coco"], "labels": {"classes": ["car", "bus", MARKUP]}}
    project = Project.create(root, **settings)
    recording = save_tiny(project.raw / "a")
    rows = [(frame, 1, 2 * int(square_at(t_us)) - 0.5, 39.5, 24, 24) for frame, t_us in enumerate(recording.t_us)]
    rows += [(frame, 2, 130, 8, 20, 20) for frame in range(12)] + [(frame, 3, 20, 90, 20, 20) for frame in range(5)]
    boxes = pd.DataFrame(rows, columns=["frame", "track_id", "x", "y", "w", "h"]).assign(label="car")
    objects.save_labels(project.raw / "a", boxes, 12)
    project.describe("a", labels={"path": "labels.json", "view": "frame"})
    project.build("evmill", "stage", "build")
    return project


@contextmanager
def serving(project, *arguments, stop=signal.SIGINT):
    command = ["evmill", "review", "open", "--no-browser", *arguments]
    options = {"cwd": project.root, "env": project.env(), "stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background shell ignores it
    with subprocess.Popen(command, text=True, **options) as server:
        project.printed = ""
        try:
            while "http://" not in (line := next(server.stdout)):
                project.printed += line
            yield line.split()[-1]
        finally:
            server.send_signal(stop)
            project.printed += server.communicate(timeout=60)[0]


@contextmanager
def chromium():
    need(path := shutil.which("chromium"), "chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET.split())


class Tab:
    """The review page, used as a person would."""

    def __init__(self, browser, url, width=1280):
        self.page, self.faults = browser.new_page(viewport={"width": width, "height": 720}), []
        origin = url.partition("#")[0]
        self.page.on("pageerror", self.faults.append)
        self.page.on("request", lambda request: request.url.startswith(origin) or self.faults.append(request.url))
        self.page.goto(url)
        self.settled()

    def settled(self):
        """Waits until the page has done all that it was asked, and gives its status line."""
        self.page.wait_for_selector("body[data-busy=false]")
        assert self.faults == []
        return self.page.inner_text("#message")

    def press(self, *keys):
        """Presses keys, and looks at the picture before each that judges it."""
        for key in keys:
            if key.removeprefix("Shift+").lower() in ("enter", "a", "x"):
                self.settled()
                self.page.wait_for_timeout(_LOOK_MS)
            self.page.keyboard.press(key)
        return self.settled()

    def state(self, expression):
        return self.page.evaluate(f"import('./state.js').then(({{state}}) => {expression})")

    def boxes(self):
        return {box["track"]: box for box in self.state("state.frame.boxes")}

    def point(self, x, y):
        """Gives where a raw pixel lies in the window."""
        code = "box => import('./viewport.js').then(view => view.viewIn(view.panes()[0]).placed(box))"
        canvas = self.page.locator("#picture").bounding_box()
        return np.add(self.page.evaluate(code, [x, y, 0, 0])[:2], [canvas["x"], canvas["y"]]).tolist()

    def click(self, x, y):
        self.page.mouse.click(*self.point(x, y))
        return self.settled()

    def drag(self, start, end, button="left"):
        start, end = self.point(*start), self.point(*end)
        self.page.mouse.move(*start)
        self.page.mouse.down(button=button)
        self.page.mouse.move(*end, steps=3)
        self.page.mouse.up(button=button)
        return self.settled()


def send(api, action, frame, name="a", **values):
    """Makes an edit as a page would that is up to date."""
    return api.edit(name, Edit(action=action, frame=frame, revision=api.session(name).revision, **values))


def shown_by(api, name="a"):
    frames = api.sequence(name)["frames"]
    boxes = [(frame, box) for frame in frames for box in api.frame(name, frame)["boxes"]]
    return {(frame, box["track"]): (box["label"], box["source"], box["box"]) for frame, box in boxes}
