"""Draws samples as plain pictures: their panels with boxes and captions, side by side."""

import math
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from evmill.arrays import Array
from evmill.dataset.sample import Sample
from evmill.geometry.boxes import iou
from evmill.geometry.cuboids import EDGES, corners_of
from evmill.labels.table import BOX
from evmill.outputs.report.previews import panels

_MOVING_COLOUR = "#2ee66b"
_STANDING_COLOUR = "#ffa726"
_IGNORED_COLOUR = "#999999"
_CUBOID_COLOUR = "#4dd0ff"

_LEAST_WIDTH_PX = 320
"""Narrower panels are enlarged by a whole factor, so that their text can be read."""
_LEAST_FONT_PX = 14
"""Text grows with its panel, but is never smaller than this, below which the font's words run together."""
_MARGIN_PX = 5
"""The space around a panel's caption, and between the captions of two boxes."""
_MOST_BOX_WIDTHS = 2.5
"""A box's caption is left out if it is this many times as wide as the box, since it would cover the neighbours."""
_GAP_PX = 4
"""The white space between two panels."""


def drawn_panels(sample: Sample, longest_side: int | None = None) -> list[Image.Image]:
    """Gives a sample's pictures with their boxes and captions. Larger ones are shrunk to `longest_side` pixels."""
    grid_size = sample.sequence.calibration.grid_size
    drawn: list[Image.Image] = []
    for kind, pixels in panels(sample, longest_side or max(grid_size)).items():
        picture = _enlarged(Image.fromarray(pixels))
        pen = ImageDraw.Draw(picture)
        scale = picture.width / grid_size[0]
        font_px = min(picture.width // 50, picture.height // 16)
        font = ImageFont.load_default(max(_LEAST_FONT_PX, font_px))

        if kind == "depth":
            _draw_cuboids(pen, sample, scale)
        elif kind != "flow":
            _draw_boxes(pen, sample, scale, font)

        caption = kind if drawn else f"{sample.sequence.name}, frame {sample.frame}: {kind}"
        drawn.append(_with_caption(picture, caption, font))
    return drawn


def tiled(pictures: list[Image.Image], columns: int) -> Array:
    """Puts pictures of one size into rows. Both sides of the result are even, as video codecs need."""
    cell_width = pictures[0].width + _GAP_PX
    cell_height = pictures[0].height + _GAP_PX
    rows = math.ceil(len(pictures) / columns)
    width = columns * cell_width - _GAP_PX
    height = rows * cell_height - _GAP_PX

    sheet = Image.new("RGB", (width + width % 2, height + height % 2), "white")
    for number, picture in enumerate(pictures):
        row, column = divmod(number, columns)
        sheet.paste(picture, (column * cell_width, row * cell_height))
    return np.asarray(sheet)


def sheet_of(samples: list[Sample]) -> Array:
    """Gives the samples of one sequence at full size, one a row."""
    pictures = []
    for sample in samples:
        pictures += drawn_panels(sample)
    return tiled(pictures, columns=len(pictures) // len(samples))


def _enlarged(picture: Image.Image) -> Image.Image:
    """Repeats a narrow picture's pixels until text fits on it."""
    factor = math.ceil(_LEAST_WIDTH_PX / picture.width)
    return picture.resize((factor * picture.width, factor * picture.height), Image.Resampling.NEAREST)


def _with_caption(picture: Image.Image, caption: str, font: Any) -> Image.Image:
    """Puts a black strip with a caption above a picture. A caption that is too long loses its start."""
    while font.getlength(caption) > picture.width - 2 * _MARGIN_PX:
        caption = "..." + caption[4:]

    strip_px = font.size + 2 * _MARGIN_PX
    panel = Image.new("RGB", (picture.width, strip_px + picture.height), "black")
    panel.paste(picture, (0, strip_px))
    ImageDraw.Draw(panel).text((_MARGIN_PX, strip_px // 2), caption, "white", font, anchor="lm")
    return panel


def _draw_boxes(pen: ImageDraw.ImageDraw, sample: Sample, scale: float, font: Any) -> None:
    """Draws a sample's regions to ignore, and its boxes with their classes and tracks.

    A box's caption stays inside the panel, and is left out if it would lie on another.
    """
    for region in sample.ignored[BOX].to_numpy():
        pen.rectangle(_corners(region, scale), outline=_IGNORED_COLOUR)

    panel_width = scale * sample.sequence.calibration.grid_size[0]
    line_px = max(round(font.size / 8), 1)
    caption_places: list[Array] = []
    for box in sample.boxes.itertuples():
        left, top, right, bottom = _corners((box.x, box.y, box.w, box.h), scale)
        colour = _MOVING_COLOUR if box.moving else _STANDING_COLOUR
        pen.rectangle([left, top, right, bottom], outline=colour, width=line_px)

        caption = " ".join(f"{box.label} {box.track_id}".split())  # a class may have a line break in it
        width = pen.textlength(caption, font)
        x = min(left, panel_width - width - 1)
        y = max(top - font.size - _MARGIN_PX, 0)
        place = np.array([[x, y, width + _MARGIN_PX, font.size]])

        is_free = not any(iou(place, other).any() for other in caption_places)
        if is_free and width < _MOST_BOX_WIDTHS * (right - left):
            pen.text((x, y), caption, colour, font, stroke_width=1, stroke_fill="black")
            caption_places.append(place)


def _corners(box: Any, scale: float) -> list[float]:
    """Gives left, top, right and bottom in a panel, which counts from its edge, of x, y, w and h on the grid."""
    x, y, width, height = box
    return [scale * (value + 0.5) for value in (x, y, x + width, y + height)]


def _draw_cuboids(pen: ImageDraw.ImageDraw, sample: Sample, scale: float) -> None:
    """Draws each edge of a sample's 3D boxes whose two ends the grid's camera can project."""
    grid_camera = sample.sequence.calibration.grid_camera()
    if grid_camera is None:
        return
    camera, _ = grid_camera
    for box in sample.boxes_3d.itertuples():
        corners_px = scale * (camera.project(corners_of(box)) + 0.5)
        for edge in EDGES:
            ends_px = corners_px[list(edge)]
            if np.isfinite(ends_px).all():
                pen.line(ends_px.ravel().tolist(), _CUBOID_COLOUR, 2)
