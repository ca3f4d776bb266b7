"""The jobs of one sequence: it gets those that its sensors allow."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evmill.config.manifest import Cameras
from evmill.config.params import Params
from evmill.engine.jobs import Job, JobMaker
from evmill.layout import BUILD, CORRECTIONS
from evmill.recordings.discovery import Recording

_ROLES = ("frame_camera", "event_camera", "right_frame_camera", "right_event_camera")
_FRAME_FILES = {"path", "timestamps", "exposures"}
_DETECTOR_KEYS = {"image_size", "device", "batch"}
_CONTAINERS = (".aedat4", ".bag", ".mcap", ".db3", ".h5", ".hdf5", "")


@dataclass
class View:
    """The left or the right pair of cameras, and its jobs by the name of their output."""

    name: str
    recording: Recording
    cameras: Cameras
    jobs: dict[str, Job] = field(default_factory=dict)

    @property
    def is_right(self) -> bool:
        return self.name != self.recording.name

    def inputs(self, *names: str) -> dict[str, Job]:
        return {name: self.jobs[name] for name in names if name in self.jobs}

    @property
    def frame_files(self) -> dict[str, Path | None]:
        """Steps decode frames from the raw recording, so that the build holds no second copy of them."""
        return {"frames": self.recording.locate(self.cameras.frames.path)} if self.cameras.frames else {}


class SequencePlanner:
    def __init__(self, maker: JobMaker, params: Params, weights: dict[str, Path]) -> None:
        self._add, self._params, self._weights = maker.add, params, weights

    def sensors(self, recording: Recording) -> list[View]:
        """The jobs that need no calibration."""
        manifest = recording.manifest
        views = [View(recording.name, recording, manifest)]
        views += [View(f"{recording.name}@right", recording, manifest.right)] if manifest.right else []
        simulation = None
        if recording.simulation:
            simulation = self._add("simulate", recording.name, recording.simulation.model_dump(exclude={"rig"}))
        for view in views:
            view.jobs |= {"simulate": simulation} if simulation else {}
            self._frames(view)
            self._events(view)
            self._sync(view)
        return views

    def calibration(self, name: str, sources: list[list[View]]) -> Job:
        recording, left = sources[0][0].recording, sources[0][0]
        stated = recording.manifest.calibration
        names, files = self._camera_choices(recording)
        settings = self._params.calibration
        inputs: dict[str, Job] = {}
        is_measured = stated.method != "identity" and (
            stated.method == "checkerboard" or bool(left.cameras.events and left.cameras.frames)
        )
        for number, views in enumerate(sources if is_measured else sources[:1]):
            for view in views:
                prefix = f"{number}{'right' if view.is_right else 'left'}."
                roles = ("events", "frames", "filter", "sync") if is_measured else ("events", "frames")
                inputs |= {prefix + role: job for role, job in view.inputs(*roles).items()}
                files |= {prefix + role: path for role, path in view.frame_files.items() if is_measured}
        params = stated.model_dump(include={"method", "board_corners", "square_m"}) | {
            "names": names,
            "same_pixels": _shares_pixels(left),
            "algorithm": settings.method,
            "max_error_px": settings.max_error_px,
            "sources": [views[0].name for views in sources],
        }
        weights = self._weights.get("instance_weights") if settings.method == "clusters" else None
        return self._add("calibration", name, params, inputs | left.inputs("simulate"), files | {"weights": weights})

    def products(self, view: View, calibration: Job, is_source: bool) -> None:
        params, jobs, events = self._params, view.jobs, ("events", "filter")
        jobs["calibration"] = calibration
        window = params.triplets.model_dump(include={"window_ms", "anchor"})
        settings = window | {"side": "right" if view.is_right else "left", "is_source": is_source}
        is_aedat = _in_one_file(view) and view.jobs["events"].files["events"].suffix.lower() == ".aedat4"
        settings |= {"max_error_px": params.calibration.max_error_px, "one_sensor": is_aedat}
        settings |= {} if view.cameras.frames else {"period_ms": params.triplets.period_ms}
        inputs = view.inputs(*events, "frames", "sync", "calibration")
        jobs["samples"] = self._add("samples", view.name, settings, inputs, view.frame_files)
        inputs = view.inputs(*events, "frames", "samples")
        settings = params.triplets.model_dump(exclude={"period_ms"})
        jobs["triplets"] = self._add("triplets", view.name, settings, inputs, view.frame_files)
        if view.cameras.events and params.event_images.windows_ms:
            # Only stated or measured intrinsics can move the grid off the event sensor's own pixels.
            stated = calibration.recipe["params"]["method"] == "checkerboard" or any(
                role == "calibration" or role in _ROLES for role in calibration.files
            )
            settings = params.event_images.model_dump() | {"side": "right" if view.is_right else "left"}
            inputs = view.inputs(*events, *["calibration"] * stated)
            jobs["event_images"] = self._add("event_images", view.name, settings, inputs)
        if view.cameras.events and params.representations:
            settings = {entry.folder: entry.model_dump(exclude={"name"}) for entry in params.representations}
            jobs["representations"] = self._add("representations", view.name, settings, view.inputs(*events, "samples"))
        self._tables(view)
        self._labels(view)

    def _frames(self, view: View) -> None:
        if source := view.cameras.frames:
            settings = source.model_dump(exclude=_FRAME_FILES)
            settings["timed_by_triggers"] = view.recording.manifest.sync.method == "trigger"
            files = {key: view.recording.locate(getattr(source, key)) for key in ("timestamps", "exposures")}
            view.jobs["frames"] = self._add(
                "frames", view.name, settings, view.inputs("simulate"), view.frame_files | files
            )

    def _events(self, view: View) -> None:
        if not (source := view.cameras.events):
            return
        recording, inputs = view.recording, view.inputs("simulate")
        settings, files = source.model_dump(exclude={"path"}), {"events": recording.locate(source.path)}
        # Where else the sensor's size may stand. Most formats state it, and must not depend on these.
        if source.size is None and not recording.simulation and not _states_size(files["events"]):
            names, stated = self._camera_choices(recording)
            role = "right_event_camera" if view.is_right else "event_camera"
            if _shares_pixels(view) == "always":
                inputs |= view.inputs("frames")
            elif path := stated.get(role) or stated.get("calibration"):
                files["calibration"] = path
                settings["camera"] = [role, "camera" if role in stated else names.get(role)]
        view.jobs["events"] = self._add("events", view.name, settings, inputs, files)
        view.jobs["filter"] = self._add("filter", view.name, self._params.filters.model_dump(), view.inputs("events"))

    def _sync(self, view: View) -> None:
        manifest = view.recording.manifest
        is_paired = view.cameras.events and view.cameras.frames
        if not view.cameras.frames and not manifest.pps:
            return
        settings = manifest.sync.model_dump() | {"pps": manifest.pps and manifest.pps.model_dump()}
        settings["one_file"] = bool(is_paired and _in_one_file(view))
        settings["events_path"] = (
            view.cameras.events and f"{view.recording.folder}/{Path(view.cameras.events.path or '').name}"
        )
        files: dict[str, Path | None] = {}
        inputs = view.inputs("events", "frames")
        if is_paired and manifest.sync.method == "estimate":
            files, inputs = view.frame_files, inputs | view.inputs("filter")
        elif is_paired and manifest.sync.method == "shared" and manifest.sync.offset_us is None:
            files = {"calibration": view.recording.locate(manifest.calibration.path)}
        view.jobs["sync"] = self._add("sync", view.name, settings, inputs, files)

    def _tables(self, view: View) -> None:
        manifest = view.recording.manifest
        tables = {name: table for name, table in (("imu", manifest.imu), ("gnss", manifest.gnss)) if table}
        events = view.jobs["events"].files["events"] if "events" in view.jobs else None
        if not view.is_right and (tables or (events and (events.is_dir() or events.suffix.lower() in _CONTAINERS))):
            settings: dict[str, Any] = {name: table.model_dump(exclude={"path"}) for name, table in tables.items()}
            settings |= {"one_file": _in_one_file(view)}
            files = {name: view.recording.locate(table.path) for name, table in tables.items()}
            view.jobs["tables"] = self._add("tables", view.name, settings, view.inputs("events", "samples"), files)

    def _labels(self, view: View) -> None:
        labels, jobs = self._params.labels, view.jobs
        imported = None if view.is_right else view.recording.manifest.labels
        network = labels.model_dump(include=_DETECTOR_KEYS)
        if view.cameras.frames and labels.detector != "none" and not imported:
            is_yolo = labels.detector == "yolo"
            jobs["detections"] = self._add(
                f"detect_{labels.detector}",
                view.name,
                network | {"stride": labels.stride} if is_yolo else {},
                view.inputs("frames"),
                view.frame_files | {"weights": self._weights["weights"] if is_yolo else None},
                folder=BUILD / "detections" / view.name,
            )
        wants_events = labels.fusion != "none" or not view.cameras.frames
        if view.cameras.events and wants_events and labels.event_detector != "none" and not imported:
            is_yolo = labels.event_detector == "yolo"
            jobs["event_detections"] = self._add(
                f"detect_event_{labels.event_detector}",
                view.name,
                network if is_yolo else {},
                view.inputs("samples", *(["triplets"] if is_yolo else ["events", "filter"])),
                {"weights": self._weights["event_weights"] if is_yolo else None},
                folder=BUILD / "event_detections" / view.name,
            )
        settings: dict[str, Any] = labels.model_dump(exclude={*_DETECTOR_KEYS, "weights", "event_weights", "exclude"})
        settings["classes"] = list(labels.classes.items())
        settings["imported"] = imported and imported.model_dump(exclude={"path"})
        corrections = CORRECTIONS / f"{view.name}.json"
        files = {"corrections": corrections if corrections.exists() else None}
        files["imported"] = view.recording.locate(imported.path) if imported else None
        inputs = view.inputs("events", "filter", "frames", "samples", "triplets", "detections", "event_detections")
        jobs["labels"] = self._add("labels", view.name, settings, inputs, files)
        if "event_images" in jobs:
            windows = {"windows_ms": self._params.event_images.windows_ms}
            jobs["window_labels"] = self._add("window_labels", view.name, windows, view.inputs("events", "labels"))

    def _camera_choices(self, recording: Recording) -> tuple[dict[str, str], dict[str, Path | None]]:
        """A role's value is a file if there is one of that name, and else a camera in the calibration file."""
        stated = recording.manifest.calibration
        names, files = {}, {"calibration": recording.locate(stated.path)}
        for role in _ROLES:
            if value := getattr(stated, role):
                path = recording.locate(value)
                if path and (path.is_file() or stated.path is None):
                    files[role] = path
                else:
                    names[role] = value
        if path := files["calibration"]:
            for beside in ("cam_to_lidar.yaml", "calib_velo_to_cam.txt", "calib_imu_to_velo.txt"):
                files[beside] = path.with_name(beside) if path.with_name(beside).exists() else None
        return names, {role: path for role, path in files.items() if path}


def _states_size(events: Path | None) -> bool:
    if events is None or events.is_dir():
        return True
    with events.open("rb") as file:
        head = file.read(2048)
    return head.startswith((b"#!AER", b"#ROSBAG", b"\x89MCAP", b"SQLite")) or b"width=" in head or b"% geometry" in head


def _in_one_file(view: View) -> bool:
    return bool(view.cameras.events and view.cameras.frames and view.cameras.events.path == view.cameras.frames.path)


def _shares_pixels(view: View) -> str:
    """Whether one sensor took the events and the frames: `always`, `davis` if its size is a DAVIS's, or `never`."""
    events, frames = view.cameras.events, view.cameras.frames
    stated = view.recording.manifest.calibration
    if not events or not frames or stated.method in ("targetless", "checkerboard"):
        return "never"
    # events.txt with images.txt is the layout of the DAVIS datasets.
    is_text_pair = (events.path or "").endswith(".txt") and (frames.timestamps or "").lower() == "images.txt"
    if stated.method == "identity" or (is_text_pair and events.size is None and stated.path is None):
        return "always"
    return "davis" if is_text_pair or _in_one_file(view) else "never"
