"""A step is one typed function, whose parameters say what it reads and writes."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeVar, get_type_hints

from evmill.artifacts.base import Artifact, JobNotes
from evmill.engine.jobs import Unit
from evmill.engine.settings import StepSettings
from evmill.engine.task import Task
from evmill.engine.wiring import Need, need_of
from evmill.errors import EvmillError

Function = TypeVar("Function", bound=Callable[..., None])
_OWN_PARAMETERS = {"out": Artifact, "settings": StepSettings, "task": Task}


@dataclass(frozen=True, eq=False)
class Step:
    function: Callable[..., None]
    scope: type[Unit]
    needs: dict[str, Need]
    output: type[Artifact]
    settings: type[StepSettings]
    version: int
    threads: int
    mem_mb: int
    minutes: int
    makes_sources: bool
    reads_keys: bool

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def is_ours(self) -> bool:
        return self.function.__module__.startswith("evmill.")

    def reads(self) -> list[type[Artifact]]:
        return [kind for need in self.needs.values() for kind in need.artifacts()]

    def needs_output_of(self, other: "Step") -> bool:
        return other.makes_sources or any(kind.name == other.output.name for kind in self.reads())


STEPS: dict[str, Step] = {}


def step(
    scope: type[Unit],
    *,
    version: int = 1,
    threads: int = 1,
    mem_mb: int = 1000,
    minutes: int = 240,
    makes_sources: bool = False,
    reads_keys: bool = False,
) -> Callable[[Function], Function]:
    """Declares a step that runs once for each unit of its `scope` that has its required inputs.

    The function takes its inputs, `out`, and if it wants them `settings` and `task`. Raise `version` whenever the same
    inputs come to give another output; a plug-in's source text counts by itself.

    A plug-in's rule is made from its step, with `threads`, `mem_mb` and `minutes`. Our steps have theirs in
    workflow/rules/.

    With `makes_sources`, its files are other steps' raw files. With `reads_keys`, its output depends on its inputs'
    keys or stamps, and not only on their files.
    """

    def declare(function: Function) -> Function:
        name, hints = function.__name__, get_type_hints(function, include_extras=True)
        if name in STEPS:
            raise _fault(function, f"{STEPS[name].function.__module__} has a step of that name already")
        if not (isinstance(scope, type) and issubclass(scope, Unit)):
            raise _fault(function, "its scope must be View, Sequence, Rig or Dataset")
        needs = _needs(function, hints)
        settings = hints.get("settings", StepSettings)
        options = (version, threads, mem_mb, minutes, makes_sources, reads_keys)
        STEPS[name] = Step(function, scope, needs, hints["out"], settings, *options)
        return function

    return declare


def in_order(steps: Iterable[Step]) -> list[Step]:
    """Each after the steps that it reads. One that reads notes comes after all that do not need it."""
    steps = sorted(steps, key=lambda step: step.name)
    before = {step: _makers(step, steps) for step in steps}
    for step in _sorted(before):
        if JobNotes in step.reads():
            later = {step}
            for other in _sorted(before):
                if later.intersection(before[other]):
                    later.add(other)
            before[step] = [other for other in steps if other not in later]
    return _sorted(before)


def _makers(step: Step, steps: list[Step]) -> list[Step]:
    makers = [other for other in steps if other.makes_sources]
    for kind in step.reads():
        found = [other for other in steps if other.output.name == kind.name]
        if not found and kind is not JobNotes:
            raise _fault(step.function, f"no step makes its input {kind.__name__}")
        makers += found
    return [maker for maker in makers if maker is not step]


def _sorted(before: dict[Step, list[Step]]) -> list[Step]:
    try:
        return list(TopologicalSorter(before).static_order())
    except CycleError as error:
        names = " -> ".join(step.name for step in error.args[1])
        raise EvmillError(f"These steps need each other's outputs: {names}.") from None


def _needs(function: Callable[..., None], hints: dict[str, Any]) -> dict[str, Need]:
    parameters, needs = inspect.signature(function).parameters, {}
    if "out" not in parameters:
        raise _fault(function, "it needs a parameter `out`, whose type is the Artifact that it writes")
    for name in parameters:
        hint = hints.get(name)
        if hint is None:
            raise _fault(function, f"its parameter `{name}` has no type")
        if base := _OWN_PARAMETERS.get(name):
            if not (isinstance(hint, type) and issubclass(hint, base)) or hint is Artifact:
                raise _fault(function, f"the type of `{name}` must be a kind of {base.__name__}")
            continue
        try:
            needs[name] = need_of(hint)
        except TypeError as error:
            raise _fault(function, f"`{name}` is no input, since {error}") from None
    return needs


def _fault(function: Callable[..., None], text: str) -> EvmillError:
    code = function.__code__
    return EvmillError(f"{code.co_filename}, line {code.co_firstlineno}: the step {function.__name__}: {text}.")
