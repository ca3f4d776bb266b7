"""Samples as plain pictures: their panels with boxes and captions, side by side."""

import math
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from evmill.arrays import Array
from evmill.dataset.sequence import Sample
from evmill.geometry.cuboids import EDGES, corners_of
from evmill.labels.table import BOX
from evmill.outputs.report.previews import panels

_MOVING, _STANDING, _IGNORED, _CUBOID = "#2ee66b", "#ffa726", "#999999", "#4dd0ff"
_LEAST_WIDTH_PX = 320
"""Smaller panels are enlarged by a whole factor, so that their text can be read."""
_GAP_PX = 4


def drawn_panels(sample: Sample, longest_side: int | None = None) -> list[Image.Image]:
    """Gives a sample's pictures with their boxes and captions, at most this large."""
    size = sample.sequence.calibration.grid_size
    drawn: list[Image.Image] = []
    for caption, pixels in panels(sample, longest_side or max(size)).items():
        picture = Image.fromarray(pixels)
        factor = math.ceil(_LEAST_WIDTH_PX / picture.width)
        picture = picture.resize((factor * picture.width, factor * picture.height), Image.Resampling.NEAREST)
        pen, scale = ImageDraw.Draw(picture), picture.width / size[0]
        font = ImageFont.load_default(max(11, min(picture.width // 50, picture.height // 16)))
        if caption == "depth":
            _draw_cuboids(pen, sample, scale)
        elif caption != "flow":
            _draw_boxes(pen, sample, scale, font)
        if not drawn:
            caption = f"{sample.sequence.name}, frame {sample.frame}: {caption}"
        pen.text((4, 2), caption, "white", font, stroke_width=2, stroke_fill="black")
        drawn.append(picture)
    return drawn


def tiled(pictures: list[Image.Image], columns: int) -> Array:
    """Puts pictures of one size into rows. Both sides of the result are even, as video codecs need."""
    width, height = (side + _GAP_PX for side in pictures[0].size)
    size = columns * width - _GAP_PX, math.ceil(len(pictures) / columns) * height - _GAP_PX
    sheet = Image.new("RGB", (size[0] + size[0] % 2, size[1] + size[1] % 2), "white")
    for number, picture in enumerate(pictures):
        sheet.paste(picture, (number % columns * width, number // columns * height))
    return np.asarray(sheet)


def sheet_of(samples: list[Sample]) -> Array:
    """Gives the samples of one sequence at full size, one a row."""
    rows = [drawn_panels(sample) for sample in samples]
    return tiled([picture for row in rows for picture in row], len(rows[0]))


def _draw_boxes(pen: ImageDraw.ImageDraw, sample: Sample, scale: float, font: Any) -> None:
    def corners(x: float, y: float, w: float, h: float) -> list[float]:
        return [scale * (value + 0.5) for value in (x, y, x + w, y + h)]

    for region in sample.ignored[BOX].to_numpy():
        pen.rectangle(corners(*region), outline=_IGNORED)
    for box in sample.boxes.itertuples():
        place, colour = corners(box.x, box.y, box.w, box.h), _MOVING if box.moving else _STANDING
        pen.rectangle(place, outline=colour, width=max(round(font.size / 8), 1))
        text = " ".join(f"{box.label} {box.track_id}".split())
        if pen.textlength(text, font) < 2 * (place[2] - place[0]):
            pen.text((place[0], place[1] - 2), text, colour, font, anchor="ld", stroke_width=1, stroke_fill="black")


def _draw_cuboids(pen: ImageDraw.ImageDraw, sample: Sample, scale: float) -> None:
    placed = sample.sequence.calibration.grid_camera()
    for box in sample.boxes_3d.itertuples() if placed else ():
        assert placed is not None
        pixels = scale * (placed[0].project(corners_of(box)) + 0.5)
        for edge in EDGES:
            if np.isfinite(ends := pixels[list(edge)]).all():
                pen.line(ends.ravel().tolist(), _CUBOID, 2)
