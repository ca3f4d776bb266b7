"""The report in a real browser."""

import os
import re
import shutil
import subprocess

import cv2
import pytest

from evmill.dataset.reader import Dataset, LocalStore
from evmill.report.page import render
from support.project import Project
from support.shared import need
from support.tiny import save_tiny

HOSTILE = "</script><img src=x onerror=document.title='hacked'>"
DRIVE = """<script>
step.value = 3; step.dispatchEvent(new Event("input"));
document.body.dataset.seen = [where.textContent, panels.querySelectorAll("rect").length, document.title].join("|");
</script>"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("report") / "project", exports=[], dataset={"name": "Squares & co"}
    )
    save_tiny(project.raw / "a", tags={"area": HOSTILE})
    project.build("evmill", "stage", "build")
    return project


def browse(page, tmp_path, *flags):
    need(browser := shutil.which("chromium") or shutil.which("chromium-browser"), "chromium on PATH")
    quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    quiet += " --disable-component-update --disable-sync"
    command = [
        browser,
        *quiet.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path / 'profile'}",
        *flags,
    ]
    return subprocess.run([*command, page.as_uri()], capture_output=True, text=True, timeout=120, check=True).stdout


def test_the_viewer_steps_and_users_text_stays_text(built, tmp_path):
    html = (built.built / "report" / "report.html").read_text()
    assert not re.search(r"""(src|href)=["']?(https?:)?//""", html)
    (tmp_path / "page.html").write_text(html + DRIVE)
    page = browse(
        tmp_path / "page.html",
        tmp_path,
        "--dump-dom",
        "--window-size=1280,900",
        f"--screenshot={tmp_path / 'shot.png'}",
    )
    assert re.search(r'data-seen="frame 3[^|]*\|3\|Squares &amp; co"', page)
    assert "area: &lt;/script&gt;&lt;img src=x" in page
    shot = cv2.imread(str(tmp_path / "shot.png")).astype(int)
    assert ((shot[..., 2] > 220) & (abs(shot[..., 1] - 120) < 25) & (shot[..., 0] < 70)).sum() > 1500, (
        "the orange square"
    )


def test_its_size_is_bounded_however_many_sequences_there_are(built):
    def size(count):
        dataset = Dataset(LocalStore(built.built))
        dataset._index["sequences"] = dict.fromkeys(map(str, range(count)), dataset._index["sequences"]["a"])
        dataset.sequences = list(dataset._index["sequences"])
        return render(dataset, "many", [], [], [["a", "b"]], {}).count("data:image")

    assert size(100) <= size(16) <= 200
