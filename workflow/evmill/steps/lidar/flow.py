"""Labels each sample with the flow to the next and to the previous sample, and checks that on the frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames
from evmill.artifacts.lidar import Depth, Flow, poses_in, unpack_motion
from evmill.artifacts.storage.tables import ImageTable
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.geometry.camera import Camera
from evmill.inputs.frames.images import decode
from evmill.inputs.lidar.dense_maps import KITTI_FLOW_SCALE, decode_depth, encode_flow_at
from evmill.lidar.depth import DepthMap
from evmill.lidar.flow import FlowLabels, against_images, is_contradicted, label_flow, median_scores
from evmill.steps.lidar.placement import place_lidar
from evmill.steps.scopes import View
from evmill.threads import in_threads

_CHECKED_SAMPLES = 20
"""No more samples than this are checked on the frames, which bounds the time of that."""


class _StoredDepth(NamedTuple):
    """One sample's depth labels, as they are stored."""

    row: int
    fronts_m: dict[int, Array]
    """The foremost surfaces of this row and of those beside it, by row."""
    depth_png: bytes
    moving_png: bytes
    motion: bytes

    def decoded(self) -> DepthMap:
        return DepthMap(
            depth_m=decode_depth(self.depth_png),
            moving=np.asarray(decode(self.moving_png)) > 0,
            motion_m_s=unpack_motion(self.motion),
            front_m=self.fronts_m[self.row],
            removed={},
        )


class _EncodedFlow(NamedTuple):
    """One sample's flow labels. A map is empty where there is no sample that way."""

    forward_png: bytes
    backward_png: bytes
    scores: dict[str, float] | None
    """The scores of the forward flow on the frames, if it was checked."""


@step(View, version=8)
def flow(depth: Depth, samples: Samples, pictures: GridFrames, out: Flow, task: Task) -> None:
    """Writes each sample's two flow maps, with the times that they lead to."""
    t_us = samples.table.read()["t_us"].tolist()
    cameras = depth.cameras.read()
    camera = place_lidar(samples.calibration.read(), None, task).camera
    has_frames = "rgb" in pictures.table.columns
    maker = _FlowMaker(camera, t_us, cameras, pictures if has_frames else None)

    checks = []
    results = in_threads(maker.both_ways, _stored_depths(depth.maps.open()), task.threads)
    with out.maps.writer(len(t_us)) as writer:
        for row, made in enumerate(task.counting(results, len(t_us))):
            next_us = t_us[min(row + 1, len(t_us) - 1)]
            previous_us = t_us[max(row - 1, 0)]
            writer.add(int(cameras["frame"][row]), t_us[row], next_us, previous_us, made.forward_png, made.backward_png)
            if made.scores:
                checks.append(made.scores)

    scores = median_scores(checks)
    if has_frames and not scores:
        task.notes.unchecked("The frames have too little texture under the labels to confirm depth and flow.")
    if scores and is_contradicted(scores):
        task.notes.stop(
            "depth",
            f"The flow labels are {scores['disagreement_px']:.1f} px from the {scores['tracked_px']:.1f} px of "
            "motion in the frames, so depth and flow are probably wrong. Check poses, `frame_T_lidar` and clocks.",
        )
    out.info.write({"against_images": scores})


class _FlowMaker:
    """Turns the stored depth of a view's samples into encoded flow. Several threads may use it at once."""

    def __init__(self, camera: Camera, t_us: list[int], cameras: dict[str, Array], pictures: GridFrames | None) -> None:
        self._camera = camera
        self._t_us = t_us
        self._stretches = cameras["stretch"]
        self._grid_T_world = poses_in(cameras)
        self._pictures = pictures
        self._check_stride = len(t_us) // _CHECKED_SAMPLES + 1

    def both_ways(self, stored: _StoredDepth) -> _EncodedFlow:
        """Gives a sample's flow to the next and to the previous one."""
        row = stored.row
        own = stored.decoded()
        forward_png = backward_png = b""
        scores = None
        if row + 1 in stored.fronts_m:
            labels = self._towards(row + 1, stored, own)
            forward_png = self._encoded(labels)
            if self._pictures and row % self._check_stride == 0:
                scores = against_images(labels, self._pictures.grey(row), self._pictures.grey(row + 1))
        if row - 1 in stored.fronts_m:
            backward_png = self._encoded(self._towards(row - 1, stored, own))
        return _EncodedFlow(forward_png, backward_png, scores)

    def _towards(self, other: int, stored: _StoredDepth, own: DepthMap) -> FlowLabels:
        """Gives the flow to another row. It has no labels across a break in the path."""
        row = stored.row
        other_T_camera = self._grid_T_world[other] @ np.linalg.inv(self._grid_T_world[row])
        elapsed_s = (self._t_us[other] - self._t_us[row]) / 1e6
        labels = label_flow(own, self._camera, other_T_camera, elapsed_s, stored.fronts_m[other])
        return labels if self._stretches[other] == self._stretches[row] else labels[:0]

    def _encoded(self, labels: FlowLabels) -> bytes:
        return encode_flow_at(labels.places, labels.flow_px, labels.occluded, self._camera.size, KITTI_FLOW_SCALE)


def _stored_depths(depths: ImageTable) -> Iterator[_StoredDepth]:
    """Reads the depth table row by row."""
    columns = map(depths.cells, ("depth", "moving", "motion"))
    for row, (fronts_m, *cells) in enumerate(zip(_fronts_around(depths), *columns, strict=True)):
        yield _StoredDepth(row, fronts_m, *cells)


def _fronts_around(depths: ImageTable) -> Iterator[dict[int, Array]]:
    """Gives for each row the foremost surfaces in it and in the rows beside it. Each is decoded once."""
    fronts_m: dict[int, Array] = {}
    for row, data in enumerate(depths.cells("front")):
        fronts_m = {near: front_m for near, front_m in fronts_m.items() if near >= row - 2}
        fronts_m[row] = np.fmin(decode_depth(data), np.float32("inf"))  # turns NaN into infinity
        if row > 0:
            yield fronts_m  # for the row before, which now has both its neighbours
    yield fronts_m
