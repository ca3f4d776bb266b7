"""Follows the tutorial as far as its first build, and photographs the result for docs/pictures/.

It needs Chromium. `make pictures` runs it.
"""

import io
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))

from support.manual import Reader, blocks_of  # noqa: E402
from support.reviewing import Tab, chromium, serving  # noqa: E402

PICTURES = ROOT / "docs" / "pictures"
FIRST_SECTIONS = ("1.", "2.", "3.")
"""The tutorial's sections that lead to the first build."""

JPEG_QUALITY = 75
"""It keeps each picture under 150 kB."""


def main():
    blocks = blocks_of(ROOT / "docs" / "tutorial.md")
    with tempfile.TemporaryDirectory() as folder:
        reader = Reader(folder)
        reader.follow([block for block in blocks if block.heading.startswith(FIRST_SECTIONS)])
        photograph(reader.project)


def photograph(project):
    with chromium() as browser:
        photograph_report(browser, project)
        photograph_review(browser, project)


def photograph_report(browser, project):
    """Saves the report's top, the mast's calibration, and the drive's depth and flow."""
    page = browser.new_page(viewport={"width": 1100, "height": 720})
    page.goto((project.built / "report" / "report.html").as_uri())

    top = {"x": 0, "y": 0, "width": 1100, "height": page.locator("#samples").bounding_box()["y"] - 16}
    picture_of(page, clip=top, full_page=True).save(PICTURES / "report.png", optimize=True)

    # The report's figures are small, so these are taken at a finer scale.
    page = browser.new_page(viewport={"width": 1100, "height": 720}, device_scale_factor=1.5)
    page.goto((project.built / "report" / "report.html").as_uri())
    overlay = picture_of(page.locator("figure:has([data-overlay=mast])"))
    overlay.save(PICTURES / "calibration.jpg", quality=JPEG_QUALITY)

    depth = picture_of(page.locator("[data-figure=ride][data-panel=depth] button"))
    flow = picture_of(page.locator("[data-figure=ride][data-panel=flow] button"))
    side_by_side(depth, flow).save(PICTURES / "depth.jpg", quality=JPEG_QUALITY)


def photograph_review(browser, project):
    with serving(project, "noon") as url:
        tab = Tab(browser, url)
        picture_of(tab.page).save(PICTURES / "review.jpg", quality=JPEG_QUALITY)


def picture_of(page_or_element, **options):
    return Image.open(io.BytesIO(page_or_element.screenshot(**options))).convert("RGB")


def side_by_side(left, right, gap_px=8):
    both = Image.new("RGB", (left.width + gap_px + right.width, left.height), "white")
    both.paste(left, (0, 0))
    both.paste(right, (left.width + gap_px, 0))
    return both


if __name__ == "__main__":
    main()
