"""The plan: every job that the settings and the recordings call for."""

import pkgutil
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path

from evmill import steps
from evmill.artifacts.dataset import Baseline
from evmill.config.params import Params, load_params
from evmill.config.pins import SPLIT_PINS
from evmill.engine.jobs import Job, Unit, files_of
from evmill.engine.planner import Planner
from evmill.engine.stamps import stamps_in
from evmill.engine.steps import STEPS, Step, in_order
from evmill.errors import EvmillError
from evmill.extras import need_extra
from evmill.inputs.recordings.discovery import Recording, simulated
from evmill.inputs.recordings.stated import SEQUENCES
from evmill.layout import BUILD, CORRECTIONS, PARAMS, RAW, check_name, is_junk
from evmill.project.known_recordings import known_recording
from evmill.project.recorded_plan import Owner, RecordedPlan, owner_of
from evmill.project.rigs import Rigs, states_calibration
from evmill.project.weights import wanted_weights, weight_files
from evmill.steps.baselines.training import NAMES, YOLO
from evmill.steps.publish.splits import pin_cuts
from evmill.steps.scopes import BaselineRun, CameraPair, Dataset, Rig, Sequence, WholeExport
from evmill.versioning.sources import State
from evmill.versioning.workspace import Workspace


@dataclass
class Plan:
    """The project's sequences and rigs, with all of their jobs."""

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
        files = {}
        for setting, paths in self.dataset.weights.items():
            name = setting.partition(".")[2]
            for number, path in enumerate(paths):
                files[f"{name}.{number}" if number else name] = path
        return files

    @property
    def views(self) -> list[CameraPair]:
        """Lists the views of the sequences that can be built."""
        views = []
        for sequence in self.dataset.candidates:
            if sequence.is_usable:
                views += sequence.views
        return views

    @property
    def warnings(self) -> list[str]:
        """Lists what the user should know, though it stops nothing."""
        return [
            *_unknown_in_splits(self),
            *(source.sentence for source in self.workspace.having(State.LEFT_BEHIND, State.MISSING)),
            *_ownerless_files(self),
            *_unused_settings(self),
            *_unversioned_files(self),
        ]

    @property
    def known_names(self) -> set[str]:
        """Gives the names of all sequences, also of those with a fault."""
        return {recording.name for recording in self.recordings} | set(self.problems)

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
    if params.labels.tracker == "sort":
        need_extra("tracking", f"{PARAMS}: `labels.tracker: sort`")
    baselines = _baselines(params, baseline)
    wanted = wanted_weights(params, for_baseline=not YOLO.keys().isdisjoint(baselines))
    weights = {setting: weight_files(setting, value, workspace, may_fetch) for setting, value in wanted.items()}

    dataset = Dataset(params, weights, problems)
    dataset.failed = failed or {}
    rigs = Rigs(recordings, params)
    sequences = _sequences(dataset, recordings, rigs)
    owners: list[Owner] = [*sequences, *_rigs_of(sequences)]
    for owner in owners:
        recorded.take_up(owner)
    dataset.candidates = [sequence for sequence in sequences if not sequence.shows_board]
    dataset.exports = [WholeExport(export, dataset) for export in sorted(params.exports, key=lambda e: e.folder)]
    dataset.baselines = [BaselineRun(name, dataset, is_wanted) for name, is_wanted in baselines.items()]

    planner = Planner(workspace.hashes, params.steps, recorded.settings_of)
    planner.plan(_steps(params), _units(dataset, sequences))
    workspace.is_planned = True
    return Plan(dataset, recordings, rigs, planner.jobs, recorded)


@cache
def import_our_steps() -> None:
    """Imports every module of steps/, which registers their steps."""
    for module in pkgutil.walk_packages(steps.__path__, f"{steps.__name__}."):
        import_module(module.name)


def _rigs_of(sequences: list[Sequence]) -> list[Rig]:
    return list(dict.fromkeys(sequence.rig for sequence in sequences))


def _units(dataset: Dataset, sequences: list[Sequence]) -> list[Unit]:
    """Lists all that jobs are made for."""
    units: list[Unit] = []
    for sequence in sequences:
        units += sequence.views
    # A rig's own sequences come first, since the others build on what is measured there.
    units += sorted(dataset.candidates, key=lambda sequence: sequence not in sequence.rig.sources[:1])
    units += _rigs_of(sequences)
    for export in dataset.exports:
        units += export.parts
    return [*units, dataset, *dataset.exports, *dataset.baselines]


def _steps(params: Params) -> list[Step]:
    """Lists all steps in the order in which they can run, and refuses settings for a step that no plug-in has."""
    own = [name for name, step in STEPS.items() if not step.is_ours]
    if unknown := [name for name in params.steps if name not in own]:
        raise EvmillError(
            f"{PARAMS}: `steps` names {unknown[0]}, but the plug-ins' steps are: {', '.join(own) or 'none'}."
        )
    return in_order(STEPS.values())


def _recordings(params: Params, recorded: RecordedPlan) -> tuple[list[Recording], dict[str, str]]:
    """Describes the raw and the simulated sequences, and gives the cause for each that cannot be described."""
    workspace = recorded.workspace
    recordings = []
    problems = _loose_files() | workspace.faults
    for name, source in workspace.raw.items():
        if name in problems or source.state is State.LEFT_BEHIND:
            continue
        try:
            check_name(name)
            if workspace.has_raw(name):
                recordings.append(known_recording(source, workspace.hashes))
            else:
                recordings.append(recorded.recording(name))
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
    """Gives a cause for each entry of data/raw that is a file, or a link that leads nowhere."""
    problems = {}
    for path in RAW.glob("[!.]*"):
        is_note = path.name.lower().endswith((".dvc", ".md")) or path.name.lower() == "readme.txt"
        if not path.exists() and not Path(f"{path}.dvc").exists():
            problems[path.name] = f"{path} is a link that leads nowhere. Mount its disk, or remove it."
        elif not (is_note or is_junk(path.name)) and path.is_file():
            problems[path.name] = f"{path} is a file, but a sequence is a folder. Move it into a folder of its own."
    return problems


def _sequences(dataset: Dataset, recordings: list[Recording], rigs: Rigs) -> list[Sequence]:
    """Makes a sequence of each recording, and gives it its rig.

    A sequence that states a calibration, and does not calibrate its rig, gets a rig of its own.
    """
    units: dict[str, Rig] = {}
    source_names: dict[str, list[str]] = {}
    sequences = {}
    for recording in recordings:
        rig_name = recording.rig
        names = [source.name for source in rigs.sources.get(rig_name, [])]
        if states_calibration(recording) and recording.name not in names:
            rig_name = f"{recording.name}@own"
            names = [recording.name]
        if rig_name not in units:
            units[rig_name] = Rig(rig_name, dataset, rigs.faults.get(rig_name))
            source_names[rig_name] = names
        sequences[recording.name] = Sequence(recording, units[rig_name])

    for rig_name, rig in units.items():
        rig.sources = [sequences[name] for name in source_names[rig_name]]
    return list(sequences.values())


def _baselines(params: Params, requested: str | None) -> dict[str, bool]:
    """Gives the baselines that are asked for or were trained before, each with whether it is asked for."""
    if requested is not None:
        if requested not in NAMES:
            raise EvmillError(f"There is no baseline {requested}. Choose among {', '.join(NAMES)}.")
        need_extra("models", "A baseline")
    if requested == "emot" and params.baselines.window_ms not in params.event_images.windows_ms:
        raise EvmillError(f"{PARAMS}: `baselines.window_ms` must be one of `event_images.windows_ms`.")
    wanted = {"table", *YOLO} if requested == "table" else {requested}
    return {name: name in wanted for name in NAMES if name in wanted or stamps_in(BUILD / Baseline.name / name)}


def _unknown_in_splits(plan: Plan) -> Iterator[str]:
    known = plan.known_names
    for name in plan.params.splits.sequences:
        if name not in known:
            yield f"{PARAMS}: `splits.sequences` names {name}, which is no sequence."


def _ownerless_files(plan: Plan) -> Iterator[str]:
    """Warns of corrections, settings and pinned splits whose sequence is gone."""
    known = plan.known_names
    for folder, what in ((CORRECTIONS, "corrections"), (SEQUENCES, "settings"), (SPLIT_PINS, "split")):
        for path in sorted(folder.glob("*")):
            owner = path.stem.partition("@")[0]
            if path.suffix in (".json", ".yaml", ".yml") and not is_junk(path.name) and owner not in known:
                yield (
                    f"{path} holds the {what} of {owner}, which is no sequence. If that was renamed by hand, "
                    "rename this file too; `evmill rename` does both. Otherwise delete it."
                )


def _unused_settings(plan: Plan) -> Iterator[str]:
    """Warns of rigs that no sequence has, and of plug-ins' steps that make no job."""
    rigs = {recording.rig for recording in plan.recordings}
    for rig in plan.params.calibration.rigs:
        if rig not in rigs:
            yield f"{PARAMS}: no sequence has the rig {rig}."

    applied = {job.step for job in plan.jobs}
    for name, step in STEPS.items():
        if not step.is_ours and step not in applied:
            yield f"The step {name} applies to nothing: no {step.scope.__name__} has all of its required inputs."


def _unversioned_files(plan: Plan) -> Iterator[str]:
    root = Path.cwd()
    outside = [path for path in files_of(plan.jobs) if path.is_absolute() or path.parts[0] == ".."]
    for path in sorted(outside):
        if not path.is_relative_to(root):
            yield f"{path} lies outside the project, so DVC does not version it."
