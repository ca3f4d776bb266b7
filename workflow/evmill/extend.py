"""Gives plug-ins the means to add a step, a reader, a detector or an exporter. See docs/extending.md."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

from evmill import plugins
from evmill.artifacts.alignment import RigCalibration, Samples
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.dataset import DatasetIndex, SequenceSplit
from evmill.artifacts.files import Images, Json, Numbers, Table
from evmill.artifacts.images import GridEvents, GridFrames, Triplets
from evmill.artifacts.labels import Detections, Labels
from evmill.artifacts.lidar import Depth, Flow, Poses, Sweeps
from evmill.artifacts.sensors import FilteredEvents, RawFrames, StoredEvents
from evmill.config.labels import BUILT_IN_DETECTORS
from evmill.dataset.reader import open_built
from evmill.engine.settings import Movable, Resource, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError
from evmill.outputs.exports.writers import BUILT_IN
from evmill.steps.publish.published import Published
from evmill.steps.scopes import Dataset, Rig, Sequence, View

Function = TypeVar("Function", bound=Callable[..., Any])


def reader(suffix: str) -> Callable[[Function], Function]:
    """Declares the reader of event recordings whose names end in `suffix`."""
    dotted_suffix = "." + suffix.lower().lstrip(".")
    return _registering(plugins.READERS, dotted_suffix, built_in=(), files=())


def detector(name: str, files: Collection[str | Path] = ()) -> Callable[[Function], Function]:
    """Declares a value for `labels.detector`. `files` are those that it reads, from the project's root."""
    return _registering(plugins.DETECTORS, name, BUILT_IN_DETECTORS, files)


def exporter(name: str, files: Collection[str | Path] = ()) -> Callable[[Function], Function]:
    """Declares a value for `exports`. `files` are those that it reads, from the project's root."""
    return _registering(plugins.EXPORTERS, name, tuple(BUILT_IN), files)


def _registering(
    table: dict[str, Any], name: str, built_in: Collection[str], files: Collection[str | Path]
) -> Callable[[Function], Function]:
    """Gives a decorator that enters a function in `table`, unless evmill or another plug-in has taken the name."""

    def register(function: Function) -> Function:
        if name in table or name in built_in:
            raise EvmillError(f"{function.__code__.co_filename}: the name {name} is taken. Choose another.")
        table[name] = function
        plugins.FILES[function] = [Path(file) for file in files]
        return function

    return register
