"""Each rig is calibrated on the sequences that are stated or pinned for it, or else on one that evmill chooses."""

from pathlib import Path

import pytest

from evmill.project.plan import make_plan
from evmill.versioning.workspace import Workspace
from support.tiny import save_tiny


@pytest.fixture(autouse=True)
def two_sequences_of_one_rig(here):
    Path("params.yaml").touch()
    Path(".dvc").mkdir()
    save_tiny(here / "data" / "raw" / "a", rig="mast", calibration="none")
    save_tiny(here / "data" / "raw" / "b", 1, rig="mast", calibration="none")


def rigs():
    return make_plan(Workspace()).rigs


def test_a_choice_is_pinned_only_for_a_calibrated_rig():
    assert rigs().pin(set()) == []
    assert [path.name for path in rigs().pin({"mast"})] == ["mast.yaml"]


def test_params_override_a_pin():
    rigs().pin({"mast"})
    assert [source.name for source in rigs().sources["mast"]] == ["a"]
    Path("params.yaml").write_text("calibration: {rigs: {mast: [b]}}")
    assert [source.name for source in rigs().sources["mast"]] == ["b"]


def test_a_stated_sequence_that_the_rig_lacks_is_named():
    Path("params.yaml").write_text("calibration: {rigs: {mast: [a, gone]}}")
    assert rigs().faults["mast"].startswith("params.yaml: the rig mast is calibrated on gone,")
