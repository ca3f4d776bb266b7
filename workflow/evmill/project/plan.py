"""The plan: every job that the settings and the recordings call for."""

from dataclasses import dataclass, field
from pathlib import Path

from evmill.config.params import Params, load_params
from evmill.engine.digests import Digests
from evmill.engine.jobs import Job, JobMaker
from evmill.errors import EvmillError
from evmill.layout import PARAMS, RAW
from evmill.project.baseline_plan import BaselinePlanner
from evmill.project.dataset_plan import plan_dataset
from evmill.project.lidar_plan import LidarPlanner
from evmill.project.rigs import Rigs, states_calibration
from evmill.project.sequence_plan import SequencePlanner, View
from evmill.project.sequence_splits import SequenceSplits
from evmill.project.weights import find_weights
from evmill.recordings.discovery import Recording, find_recordings, simulated


@dataclass
class Plan:
    params: Params
    recordings: list[Recording]
    rigs: Rigs
    weights: dict[str, Path]
    problems: dict[str, str]
    """Sequences that cannot be built, and why."""
    views: list[View] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)
    """Each after its inputs."""
    warnings: list[str] = field(default_factory=list)
    splits: SequenceSplits | None = None

    def pin_choices(self) -> None:
        """Writes down what a later sequence must not change."""
        self.rigs.pin({job.name for job in self.jobs if job.rule == "calibration" and job.stamp.exists()})
        if self.splits:
            self.splits.pin()


def make_plan(
    digests: Digests, may_fetch: bool = False, failed: dict[str, str] | None = None, baseline: str | None = None
) -> Plan:
    """Sequences in `failed` keep their own jobs, and stay out of the dataset. `baseline` is trained as well."""
    params = load_params()
    recordings, problems = find_recordings(digests)
    for name, simulation in params.simulate.items():
        if (RAW / name).exists():
            raise EvmillError(f"{PARAMS}: `simulate.{name}` has the name of {RAW / name}. Rename one of them.")
        recordings.append(simulated(name, simulation))
    recordings.sort(key=lambda recording: recording.name)
    if not recordings and not problems:
        raise EvmillError(f"{RAW} holds no sequences yet. Add a recording with `evmill add PATH`.")
    plan = Plan(params, recordings, Rigs(recordings, params), _weights(params, may_fetch), problems)
    maker = JobMaker(digests)
    _plan_sequences(plan, SequencePlanner(maker, params, plan.weights), LidarPlanner(maker, params.lidar, plan.weights))
    plan.views.sort(key=lambda view: view.name)
    missing = plan.problems | (failed or {})
    if usable := [view for view in plan.views if view.recording.name not in missing]:
        plan.splits = SequenceSplits([view.recording for view in usable if not view.is_right], params.splits)
        plan_dataset(
            maker,
            params,
            usable,
            plan.splits.chosen,
            dict(sorted(missing.items())),
            BaselinePlanner(maker, params, baseline),
        )
    plan.jobs, plan.warnings = maker.jobs, _warnings(plan)
    return plan


def _weights(params: Params, may_fetch: bool) -> dict[str, Path]:
    labels, calibration = params.labels, params.calibration
    wanted = {
        "labels.weights": labels.weights if labels.detector == "yolo" else None,
        "labels.event_weights": labels.event_weights if labels.event_detector == "yolo" else None,
        "lidar.reference_weights": params.lidar.reference_weights
        if params.lidar.reference in ("auto", "model")
        else None,
        "calibration.instance_weights": calibration.instance_weights if calibration.method == "clusters" else None,
    }
    return {key.partition(".")[2]: find_weights(key, value, may_fetch) for key, value in wanted.items() if value}


def _plan_sequences(plan: Plan, planner: SequencePlanner, lidar: LidarPlanner) -> None:
    sensors: dict[str, list[View]] = {}
    for recording in plan.recordings:
        try:
            sensors[recording.name] = planner.sensors(recording)
        except OSError as error:
            plan.problems[recording.name] = f"{error.filename}: {error.strerror}."
    calibrations: dict[str, Job] = {}
    # A rig's own sequences come first, since the others build on what is measured there.
    leaders = {source.name for sources in plan.rigs.sources.values() for source in sources[:1]}
    for recording in sorted((r for r in plan.recordings if r.name in sensors), key=lambda r: r.name not in leaders):
        name, sources = recording.rig, plan.rigs.sources.get(recording.rig, [])
        is_source = any(source is recording for source in sources)
        if states_calibration(recording) and not is_source:
            name, sources, is_source = f"{recording.name}@own", [recording], True
        try:
            if not sources or any(source.name not in sensors for source in sources):
                raise EvmillError(plan.rigs.faults.get(name, f"The rig {name} has no usable sequence to calibrate on."))
            if name not in calibrations:
                calibrations[name] = planner.calibration(name, [sensors[source.name] for source in sources])
            if recording.manifest.calibration.method != "checkerboard":
                for view in sensors[recording.name]:
                    planner.products(view, calibrations[name], is_source)
                lidar.products(sensors[recording.name], sensors[sources[0].name])
                plan.views += sensors[recording.name]
        except EvmillError as error:
            plan.problems[recording.name] = str(error)
        except OSError as error:
            plan.problems[recording.name] = f"{error.filename}: {error.strerror}."


def _warnings(plan: Plan) -> list[str]:
    known = {recording.name for recording in plan.recordings} | set(plan.problems)
    warnings = [
        f"{PARAMS}: `splits.sequences` names {name}, which is no sequence."
        for name in plan.params.splits.sequences
        if name not in known
    ]
    rigs = {recording.rig for recording in plan.recordings}
    warnings += [f"{PARAMS}: no sequence has the rig {rig}." for rig in plan.params.calibration.rigs if rig not in rigs]
    outside = {path for job in plan.jobs for path in job.files.values() if path.is_absolute() or path.parts[0] == ".."}
    root = Path.cwd()
    return warnings + [
        f"{path} lies outside the project, so DVC does not version it."
        for path in sorted(outside)
        if not path.is_relative_to(root)
    ]
