"""Declares steps and orders them. A step is one typed function, whose parameters say what it reads and writes."""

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

_RESERVED_PARAMETERS = {"out": Artifact, "settings": StepSettings, "task": Task}
"""The parameters of a step's function that are not inputs, each with the class that its type must derive from."""


@dataclass(frozen=True, eq=False)
class Step:
    """Describes a declared step: what its signature says, and the arguments of its `@step`."""

    function: Callable[..., None]
    scope: type[Unit]
    needs: dict[str, Need]
    """The step's inputs, by the names of their parameters."""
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
        """Tells whether the step comes with evmill, and not from a plug-in."""
        return self.function.__module__.startswith("evmill.")

    def reads(self) -> list[type[Artifact]]:
        """Lists the artifacts that the step may read, whether they are required or optional."""
        kinds: list[type[Artifact]] = []
        for need in self.needs.values():
            kinds += need.artifacts()
        return kinds

    def needs_output_of(self, other: "Step") -> bool:
        """Tells whether this step may read what `other` makes, as an input or as raw files."""
        if other.makes_sources:
            return True
        return any(kind.name == other.output.name for kind in self.reads())


STEPS: dict[str, Step] = {}
"""All steps that have been declared so far, by name."""

_Predecessors = dict[Step, list[Step]]
"""Maps each step to the steps that must come before it."""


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
    inputs come to give another output. For a plug-in, a change of its source text has that effect by itself.

    A plug-in's rule is made from its step, with `threads`, `mem_mb` and `minutes`. evmill's own steps have their rules
    in workflow/rules/.

    With `makes_sources`, the step's files are other steps' raw files. With `reads_keys`, its output depends on its
    inputs' keys or stamps, and not only on their files.
    """

    def declare(function: Function) -> Function:
        name = function.__name__
        hints = get_type_hints(function, include_extras=True)
        if name in STEPS:
            other_module = STEPS[name].function.__module__
            raise _declaration_error(function, f"{other_module} has a step of that name already")
        if not _is_subclass(scope, Unit):
            raise _declaration_error(function, "its scope must be View, Sequence, Rig or Dataset")
        needs = _needs_of(function, hints)

        STEPS[name] = Step(
            function=function,
            scope=scope,
            needs=needs,
            output=hints["out"],
            settings=hints.get("settings", StepSettings),
            version=version,
            threads=threads,
            mem_mb=mem_mb,
            minutes=minutes,
            makes_sources=makes_sources,
            reads_keys=reads_keys,
        )
        return function

    return declare


def _needs_of(function: Callable[..., None], hints: dict[str, Any]) -> dict[str, Need]:
    """Checks the signature of a step's function, and gives its inputs by the names of their parameters."""
    parameters = inspect.signature(function).parameters
    if "out" not in parameters:
        raise _declaration_error(function, "it needs a parameter `out`, whose type is the Artifact that it writes")

    needs = {}
    for name in parameters:
        hint = hints.get(name)
        if hint is None:
            raise _declaration_error(function, f"its parameter `{name}` has no type")

        if name in _RESERVED_PARAMETERS:
            base = _RESERVED_PARAMETERS[name]
            if not _is_subclass(hint, base) or hint is Artifact:
                raise _declaration_error(function, f"the type of `{name}` must be a kind of {base.__name__}")
            continue

        try:
            needs[name] = need_of(hint)
        except TypeError as error:
            raise _declaration_error(function, f"`{name}` is no input, since {error}") from None
    return needs


def _is_subclass(candidate: object, base: type) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, base)


def _declaration_error(function: Callable[..., None], text: str) -> EvmillError:
    """Gives an error that names the file and the line of a step's function."""
    code = function.__code__
    place = f"{code.co_filename}, line {code.co_firstlineno}"
    return EvmillError(f"{place}: the step {function.__name__}: {text}.")


def in_order(steps: Iterable[Step]) -> list[Step]:
    """Sorts steps so that each comes after those whose outputs it reads.

    A step that reads other jobs' notes comes after all steps that do not depend on it.
    """
    steps = sorted(steps, key=lambda step: step.name)
    predecessors = {step: _makers_of_inputs(step, steps) for step in steps}

    for step in _sorted_topologically(predecessors):
        if JobNotes in step.reads():
            downstream = _with_dependants(step, predecessors)
            predecessors[step] = [other for other in steps if other not in downstream]
    return _sorted_topologically(predecessors)


def _makers_of_inputs(step: Step, steps: list[Step]) -> list[Step]:
    """Lists the other steps that make raw files, or an artifact that `step` reads."""
    makers = [other for other in steps if other.makes_sources]
    for kind in step.reads():
        makers_of_kind = [other for other in steps if other.output.name == kind.name]
        if not makers_of_kind and kind is not JobNotes:
            raise _declaration_error(step.function, f"no step makes its input {kind.__name__}")
        makers += makers_of_kind
    return [maker for maker in makers if maker is not step]


def _with_dependants(step: Step, predecessors: _Predecessors) -> set[Step]:
    """Gives a step and all steps that depend on it, directly or through others."""
    found = {step}
    for other in _sorted_topologically(predecessors):
        if found.intersection(predecessors[other]):
            found.add(other)
    return found


def _sorted_topologically(predecessors: _Predecessors) -> list[Step]:
    """Lists the steps so that each follows its predecessors. A cycle is an error that names its steps."""
    try:
        return list(TopologicalSorter(predecessors).static_order())
    except CycleError as error:
        cycle = error.args[1]
        names = " -> ".join(step.name for step in cycle)
        raise EvmillError(f"These steps need each other's outputs: {names}.") from None
