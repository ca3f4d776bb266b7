"""The plan: every job that the settings and the recordings call for."""

import os
import pkgutil
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path

from evmill import steps
from evmill.artifacts.dataset import Baseline
from evmill.config.params import Params, load_params
from evmill.config.pins import SPLIT_PINS
from evmill.engine.execution.libraries import place_kernel_cache
from evmill.engine.jobs import Job, Unit
from evmill.engine.planner import Planner
from evmill.engine.stamps import stamps_in
from evmill.engine.steps import STEPS, Step, in_order
from evmill.errors import EvmillError
from evmill.inputs.recordings.discovery import Recording, describe, simulated
from evmill.inputs.recordings.stated import SEQUENCES
from evmill.layout import BUILD, CORRECTIONS, PARAMS, RAW, check_name, is_junk
from evmill.project.recorded_plan import Owner, RecordedPlan, owner_of
from evmill.project.rigs import Rigs, states_calibration
from evmill.project.weights import need_models, wanted_weights, weight_files
from evmill.steps.baselines.training import NAMES, YOLO
from evmill.steps.publish.splits import pin_cuts
from evmill.steps.scopes import BaselineRun, Dataset, Pair, Rig, Sequence, WholeExport
from evmill.versioning.sources import State
from evmill.versioning.workspace import Workspace


@dataclass
class Plan:
    dataset: Dataset
    recordings: list[Recording]
    rigs: Rigs
    jobs: list[Job]
    """Each job comes after its inputs."""
    recorded: RecordedPlan

    @property
    def workspace(self) -> Workspace:
        return self.recorded.workspace

    @property
    def params(self) -> Params:
        return self.dataset.params

    @property
    def problems(self) -> dict[str, str]:
        """Gives the sequences that cannot be built, and why."""
        return self.dataset.problems

    @property
    def weights(self) -> dict[str, Path]:
        """Gives every file of weights, by its setting's name; a side file's has a number too."""
        return {
            setting.partition(".")[2] + (f".{number}" if number else ""): path
            for setting, paths in self.dataset.weights.items()
            for number, path in enumerate(paths)
        }

    @property
    def views(self) -> list[Pair]:
        return [view for sequence in self.dataset.candidates if sequence.is_usable for view in sequence.views]

    @property
    def warnings(self) -> list[str]:
        return _warnings(self)

    @cached_property
    def by_owner(self) -> dict[Owner, list[Job]]:
        """Groups the jobs by their sequence or rig."""
        jobs: dict[Owner, list[Job]] = defaultdict(list)
        for job in self.jobs:
            if owner := owner_of(job.unit):
                jobs[owner].append(job)
        return dict(jobs)

    def lacking_raw(self, job: Job) -> list[str]:
        """Lists the sequences whose raw files a job reads, and which are not here."""
        names = {path.parts[2] for path in job.files.values() if path.parts[:2] == RAW.parts}
        return sorted(name for name in names if not self.workspace.has_raw(name))

    def pin_choices(self) -> list[Path]:
        """Writes down what a later sequence must not change, and returns the new files."""
        calibrated = {job.name for job in self.jobs if isinstance(job.unit, Rig) and job.stamp.exists()}
        written = self.rigs.pin(calibrated)
        if self.dataset.is_usable:
            written += self.dataset.splits.pin()
            written += pin_cuts(self.dataset)
        return written


def make_plan(
    workspace: Workspace, may_fetch: bool = False, failed: dict[str, str] | None = None, baseline: str | None = None
) -> Plan:
    """Plans every job. It changes nothing, except that with `may_fetch` it fetches the weights.

    Sequences in `failed` keep their own jobs, and stay out of the dataset. `baseline` is trained as well.
    """
    import_our_steps()
    params = load_params()
    recorded = RecordedPlan(workspace, params)
    recordings, problems = _recordings(params, recorded)
    baselines = _baselines(params, baseline)
    wanted = wanted_weights(params, for_baseline=not YOLO.keys().isdisjoint(baselines))
    weights = {setting: weight_files(setting, value, workspace, may_fetch) for setting, value in wanted.items()}
    dataset = Dataset(params, weights, problems)
    rigs = Rigs(recordings, params)
    dataset.failed = failed or {}
    sequences = _sequences(dataset, recordings, rigs)
    owners: list[Owner] = [*sequences, *dict.fromkeys(sequence.rig for sequence in sequences)]
    for owner in owners:
        recorded.take_up(owner)
    dataset.candidates = [sequence for sequence in sequences if not sequence.shows_board]
    dataset.exports = [WholeExport(export, dataset) for export in sorted(params.exports, key=lambda e: e.folder)]
    dataset.baselines = [BaselineRun(name, dataset, is_wanted) for name, is_wanted in baselines.items()]
    units: list[Unit] = [view for sequence in sequences for view in sequence.views]
    # A rig's own sequences come first, since the others build on what is measured there.
    units += sorted(dataset.candidates, key=lambda sequence: sequence not in sequence.rig.sources[:1])
    units += dict.fromkeys(sequence.rig for sequence in sequences)
    units += [part for export in dataset.exports for part in export.parts]
    planner = Planner(workspace.hashes, params.steps, recorded.settings_of)
    planner.plan(_steps(params), [*units, dataset, *dataset.exports, *dataset.baselines])
    workspace.is_planned = True
    return Plan(dataset, recordings, rigs, planner.jobs, recorded)


@cache
def import_our_steps() -> None:
    place_kernel_cache()
    for module in pkgutil.walk_packages(steps.__path__, f"{steps.__name__}."):
        import_module(module.name)


def _steps(params: Params) -> list[Step]:
    own = [name for name, step in STEPS.items() if not step.is_ours]
    if unknown := [name for name in params.steps if name not in own]:
        raise EvmillError(
            f"{PARAMS}: `steps` names {unknown[0]}, but the plug-ins' steps are: {', '.join(own) or 'none'}."
        )
    return in_order(STEPS.values())


def _recordings(params: Params, recorded: RecordedPlan) -> tuple[list[Recording], dict[str, str]]:
    workspace = recorded.workspace
    recordings, problems = [], _loose_files() | workspace.faults
    for name, source in workspace.raw.items():
        if name in problems or source.state is State.LEFT_BEHIND:
            continue
        try:
            if workspace.has_raw(name):
                recordings.append(describe(check_name(name), RAW / name, workspace.hashes))
            else:
                recordings.append(recorded.recording(check_name(name)))
        except EvmillError as error:
            problems[name] = str(error)
        except OSError as error:
            problems[name] = f"{error.filename}: {error.strerror}."
    for name, simulation in params.simulate.items():
        if (RAW / name).exists():
            raise EvmillError(f"{PARAMS}: `simulate.{name}` has the name of {RAW / name}. Rename one of them.")
        recordings.append(simulated(name, simulation))
    if not recordings and not problems:
        raise EvmillError(f"{RAW} holds no sequences yet. Add a recording with `evmill add PATH`.")
    return sorted(recordings, key=lambda recording: recording.name), problems


def _loose_files() -> dict[str, str]:
    files = [entry for entry in os.scandir(RAW) if entry.is_file() and not is_junk(entry.name)] if RAW.is_dir() else []
    links = [path for path in RAW.glob("[!.]*") if not path.exists() and not Path(f"{path}.dvc").exists()]
    return {path.name: f"{path} is a link that leads nowhere. Mount its disk, or remove it." for path in links} | {
        file.name: f"{file.path} is a file, but a sequence is a folder. Move it into a folder of its own."
        for file in files
        if not file.name.lower().endswith((".dvc", ".md")) and file.name.lower() != "readme.txt"
    }


def _sequences(dataset: Dataset, recordings: list[Recording], rigs: Rigs) -> list[Sequence]:
    """A sequence that states a calibration, and does not calibrate its rig, gets a rig of its own."""
    units: dict[str, Rig] = {}
    sequences, sources = {}, {}
    for recording in recordings:
        name, names = recording.rig, [source.name for source in rigs.sources.get(recording.rig, [])]
        if states_calibration(recording) and recording.name not in names:
            name, names = f"{recording.name}@own", [recording.name]
        if name not in units:
            units[name], sources[name] = Rig(name, dataset, rigs.faults.get(name)), names
        sequences[recording.name] = Sequence(recording, units[name])
    for name, rig in units.items():
        rig.sources = [sequences[source] for source in sources[name]]
    return list(sequences.values())


def _baselines(params: Params, requested: str | None) -> dict[str, bool]:
    """Gives the baselines that are asked for or were trained before, each with whether it is asked for."""
    if requested is not None:
        if requested not in NAMES:
            raise EvmillError(f"There is no baseline {requested}. Choose among {', '.join(NAMES)}.")
        need_models("A baseline")
    if requested == "emot" and params.baselines.window_ms not in params.event_images.windows_ms:
        raise EvmillError(f"{PARAMS}: `baselines.window_ms` must be one of `event_images.windows_ms`.")
    wanted = {"table", *YOLO} if requested == "table" else {requested}
    return {name: name in wanted for name in NAMES if name in wanted or stamps_in(BUILD / Baseline.name / name)}


def _warnings(plan: Plan) -> list[str]:
    known = {recording.name for recording in plan.recordings} | set(plan.problems)
    warnings = [
        f"{PARAMS}: `splits.sequences` names {name}, which is no sequence."
        for name in plan.params.splits.sequences
        if name not in known
    ]
    warnings += [source.sentence for source in plan.workspace.having(State.LEFT_BEHIND, State.MISSING)]
    for folder, what in ((CORRECTIONS, "corrections"), (SEQUENCES, "settings"), (SPLIT_PINS, "split")):
        names = sorted(name for name in os.listdir(folder) if not is_junk(name)) if folder.is_dir() else []
        warnings += [
            f"{folder / name} holds the {what} of {owner}, which is no sequence. If that was renamed by hand, "
            "rename this file too; `evmill rename` does both. Otherwise delete it."
            for name in names
            if name.endswith((".json", ".yaml", ".yml")) and (owner := Path(name).stem.partition("@")[0]) not in known
        ]
    rigs = {recording.rig for recording in plan.recordings}
    warnings += [f"{PARAMS}: no sequence has the rig {rig}." for rig in plan.params.calibration.rigs if rig not in rigs]
    applied = {job.step for job in plan.jobs}
    warnings += [
        f"The step {name} applies to nothing: no {step.scope.__name__} has all of its required inputs."
        for name, step in STEPS.items()
        if not step.is_ours and step not in applied
    ]
    outside = {path for job in plan.jobs for path in job.files.values() if path.is_absolute() or path.parts[0] == ".."}
    root = Path.cwd()
    return warnings + [
        f"{path} lies outside the project, so DVC does not version it."
        for path in sorted(outside)
        if not path.is_relative_to(root)
    ]
