"""Lays out the panels of Rerun's window, which Rerun calls its blueprint."""

from typing import Any

import rerun.blueprint as layout

from evmill.dataset.sequence import Sequence

LEFT = "camera"
"""The entity under which the left view is logged. A right view is under `right`."""


def blueprint(views: dict[str, Sequence], has_scene: bool) -> Any:
    """Puts each view's pictures and the 3D scene into a grid, above a strip with the sample's text and the plots."""
    panels = []
    for name, view in views.items():
        panels += [_picture_panel(name, view, picture) for picture in _pictures_of(view)]
    if has_scene:
        panels.append(layout.Spatial3DView(name="LiDAR and poses", origin="world"))

    strip = [layout.TextDocumentView(name="sample", origin="sample")]
    if "events" in views[LEFT].folders:
        strip.append(layout.TimeSeriesView(name="events a second", origin="plots"))
    if views[LEFT].imu is not None:
        strip.append(layout.TimeSeriesView(name="IMU", origin="imu"))

    rows = layout.Vertical(layout.Grid(*panels), layout.Horizontal(*strip), row_shares=[5, 1])
    return layout.Blueprint(rows, layout.TimePanel(timeline="time", state="collapsed"), collapse_panels=True)


def _pictures_of(view: Sequence) -> list[str]:
    """Lists the entities of a view that each get a panel."""
    pictures = []
    if view.calibration.frame_camera:
        pictures.append("frame")
    if view.calibration.event_camera:
        pictures.append("event_image")
    return pictures + [step for step in ("events", "instances", "depth", "flow") if step in view.folders]


def _picture_panel(name: str, view: Sequence, picture: str) -> Any:
    """Gives the panel that shows one picture of a view, with the boxes on it."""
    width, height = view.calibration.grid_size
    title = picture.replace("_", " ")
    return layout.Spatial2DView(
        name=title if name == LEFT else f"{name} {title}",
        origin=name,
        contents=[f"/{name}/{picture}", f"/{name}/boxes"],
        visual_bounds=layout.VisualBounds2D(x_range=[0, width], y_range=[0, height]),
    )
