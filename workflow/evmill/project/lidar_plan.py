"""The jobs that turn a sequence's LiDAR into depth and flow labels."""

from pathlib import Path

from evmill.config.lidar import Lidar
from evmill.engine.jobs import Job, JobMaker
from evmill.errors import EvmillError
from evmill.project.sequence_plan import View


class LidarPlanner:
    def __init__(self, maker: JobMaker, settings: Lidar, weights: dict[str, Path]) -> None:
        self._add, self._settings, self._weights = maker.add, settings, weights.get("reference_weights")

    def products(self, views: list[View], rig_source: list[View]) -> None:
        """`rig_source` is the sequence that calibrates the rig. It has been planned already, or is this one."""
        left, recording, settings = views[0], views[0].recording, self._settings
        if (source := recording.manifest.lidar) is None:
            return
        if settings.reference == "stereo" and not (len(views) == 2 and left.cameras.frames):
            raise EvmillError(
                f"{recording.name} has no stereo frames, but params.yaml has `lidar: {{reference: stereo}}`."
            )
        reading = source.model_dump(include={"time_unit", "rate_hz", "stream", "columns", "metres_per_unit"})
        files = {"lidar": recording.locate(source.path), "timestamps": recording.locate(source.timestamps)}
        jobs = {
            "sweeps": self._add(
                "sweeps", left.name, reading | {"min_range_m": settings.min_range_m}, left.inputs("simulate"), files
            )
        }
        inputs = jobs | left.inputs(*["calibration"] * (source.poses_of == "camera"))
        jobs["poses"] = self._add(
            "poses", left.name, {"poses_of": source.poses_of}, inputs, {"poses": recording.locate(source.poses)}
        )
        jobs["movers"] = self._add("movers", left.name, {}, jobs)
        placing = source.model_dump(include={"clock", "trust_extrinsic"})
        if settings.refine and left.cameras.frames:
            inputs = jobs | left.inputs("samples", "triplets")
            shared = rig_source[0].jobs.get("lidar_calibration")
            jobs["lidar_calibration"] = shared or self._add("lidar_calibration", left.name, placing, inputs)
        rules = settings.model_dump(include={"sweeps", "max_depth_m", "drop_moving", "moving_age_ms", "drop_hidden"})
        for view in views:
            view.jobs |= jobs
            reference = self._reference(view, views)
            inputs = jobs | view.inputs("samples") | ({"reference_depth": reference} if reference else {})
            tolerance = {"reference_tolerance": settings.reference_tolerance} if reference else {}
            view.jobs["depth"] = self._add("depth", view.name, rules | placing | tolerance, inputs)
            view.jobs["flow"] = self._add("flow", view.name, {}, view.inputs("depth", "samples", "triplets"))

    def _reference(self, view: View, views: list[View]) -> Job | None:
        settings, lidar = self._settings, view.recording.manifest.lidar
        maps = view.recording.locate(lidar.reference_depth) if lidar and not view.is_right else None
        source: str = settings.reference
        if source == "auto":
            source = "maps" if maps else "model" if self._weights else "none"
        if source == "none" or not view.cameras.frames:
            return None
        params = {"source": source, "side": "right" if view.is_right else "left", "night_fusion": settings.night_fusion}
        params |= {"input": settings.reference_input} if source == "model" else {}
        roles = ("samples", "frames") if source == "maps" else ("samples", "triplets", "events", "filter")
        inputs = view.inputs(*roles)
        for other in (other for other in views if other is not view and source == "stereo"):
            inputs |= {f"other.{role}": job for role, job in other.inputs(*roles).items()}
        files = {"maps": maps if source == "maps" else None, "weights": self._weights if source == "model" else None}
        view.jobs["reference_depth"] = self._add("reference_depth", view.name, params, inputs, files)
        return view.jobs["reference_depth"]
