"""A step's declaration, and the jobs that come of it."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pytest

from evmill.artifacts.base import Artifact, JobNotes
from evmill.engine import steps
from evmill.engine.hashes import FileHashes
from evmill.engine.jobs import Unit
from evmill.engine.planner import Planner
from evmill.engine.settings import Movable, Resource, StepSettings
from evmill.engine.steps import in_order, step
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError
from support.tiny import save_tiny


class Ore(Artifact): ...


class PigIron(Artifact): ...


class Steel(Artifact): ...


class Mine(Unit): ...


class Country(Unit):
    mines = ()


@pytest.fixture(autouse=True)
def declared(monkeypatch, here):
    monkeypatch.setattr(steps, "STEPS", {})
    monkeypatch.setattr("evmill.engine.planner.source_digest", lambda module: "source")
    return steps.STEPS


def planned(declared, *units, **stated):
    planner = Planner(FileHashes(), stated)
    planner.plan(in_order(declared.values()), units or [Mine("north")])
    return {job.title: job for job in planner.jobs}


def test_a_step_applies_where_its_required_inputs_exist(declared):
    class Settings(StepSettings):
        @classmethod
        def of(cls, mine):
            return cls() if mine.name == "north" else None

    @dataclass
    class Stock:
        ore: Ore
        iron: PigIron | None

    @step(Country)
    def trade(stocks: Annotated[dict[str, Stock], At(lambda country: country.mines)], out: Steel): ...
    @step(Mine)
    def smelt(ore: Ore, out: PigIron): ...
    @step(Mine)
    def dig(settings: Settings, out: Ore): ...

    country = Country("")
    country.mines = [Mine("north"), Mine("south")]
    jobs = planned(declared, country, *country.mines)
    assert list(jobs) == ["dig north", "smelt north", "trade"]
    assert {name: stock.iron.folder for name, stock in jobs["trade"].arguments["stocks"].items()} == {
        "north": Path("data/build/pig_iron/north")
    }


def test_what_a_key_covers(declared):
    class Settings(StepSettings):
        heat: int = 1
        batch: Resource[int] = 1
        recipe: Path = Path("recipe")
        weights: Movable[Path] = Path("weights")
        wants_ore: bool = False

    @step(Mine)
    def dig(out: Ore): ...
    @step(Mine)
    def smelt(ore: Annotated[Ore | None, When(lambda s: s.wants_ore)], settings: Settings, out: PigIron): ...

    def job(**settings):
        return planned(declared, smelt=settings)["smelt north"]

    for name in ("recipe", "weights", "copy"):
        Path(name).write_text("same")
    first = job().key
    assert first == job(batch=64).key == job(weights="copy").key
    assert first not in (job(heat=2).key, job(recipe="copy").key)
    assert (list(job().inputs), list(job(wants_ore=True).inputs)) == ([], ["ore"])
    Path("weights").write_text("other")
    assert job().key != first
    with pytest.raises(EvmillError, match=r"steps.smelt.*unknown key `haet`. Did you mean `heat`"):
        job(haet=2)


def test_a_reader_of_notes_comes_after_all_that_do_not_need_it(declared):
    @step(Mine)
    def audit(notes: list[JobNotes], out: Steel): ...
    @step(Mine)
    def dig(out: Ore): ...
    @step(Mine)
    def answer(audited: Steel, out: PigIron): ...

    assert list(planned(declared)) == ["dig north", "audit north", "answer north"]


def untyped(ore, out: Steel): ...
def no_output(ore: Ore): ...
def wrong_input(count: int, out: Steel): ...
def wrong_output(out: Path): ...
def required_at_times(ore: Annotated[Ore, When(bool)], out: Steel): ...


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (untyped, "`ore` has no type"),
        (no_output, "needs a parameter `out`"),
        (wrong_input, "int is no artifact"),
        (wrong_output, "`out` must be a kind of Artifact"),
        (required_at_times, "must be optional"),
    ],
)
def test_a_wrong_signature_is_an_error_at_load(function, message):
    with pytest.raises(EvmillError, match=rf"test_steps.py, line \d+: the step {function.__name__}: .*{message}"):
        step(Mine)(function)


def test_an_input_that_nothing_makes_and_a_circle_are_errors_at_load(declared):
    @step(Mine)
    def smelt(ore: Ore, out: PigIron): ...

    with pytest.raises(EvmillError, match="no step makes its input Ore"):
        planned(declared)

    @step(Mine)
    def dig(tools: PigIron, out: Ore): ...

    with pytest.raises(EvmillError, match="need each other's outputs"):
        planned(declared)


def test_planning_imports_no_slow_library(here):
    save_tiny(here / "data" / "raw" / "a")
    (here / "params.yaml").touch()
    (here / ".dvc").mkdir()
    program = "from evmill.project.plan import *; import sys; make_plan(Workspace()); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True, env=os.environ).split()
    assert not {"torch", "supervision", "transformers", "onnxruntime", "matplotlib"} & set(loaded)


def test_a_group_that_lacks_a_required_input_leaves_none_of_its_inputs_in_the_key(declared):
    class Never(StepSettings):
        @classmethod
        def of(cls, mine):
            return None

    @dataclass
    class Stock:
        ore: Ore
        iron: PigIron

    @step(Mine)
    def dig(out: Ore): ...
    @step(Mine)
    def smelt(settings: Never, out: PigIron): ...
    @step(Mine)
    def forge(stock: Stock | None, out: Steel): ...

    job = planned(declared)["forge north"]
    assert job.arguments == {"stock": None}
    assert job.recipe["inputs"] == {}
