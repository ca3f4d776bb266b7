from pathlib import Path

import pytest
import yaml

from evmill.config.manifest import Manifest
from evmill.config.params import Params, load_params
from evmill.config.splits import Splits
from evmill.errors import EvmillError
from evmill.inputs.recordings.discovery import Recording
from evmill.layout import check_name
from evmill.project.plan import make_plan
from evmill.steps.sequence_splits import SequenceSplits
from evmill.versioning.workspace import Workspace
from support.tiny import save_tiny


def test_the_template_holds_every_setting_at_its_default(project, monkeypatch):
    monkeypatch.chdir(project.root)
    assert load_params() == Params()
    written = yaml.safe_load(Path("params.yaml").read_text())
    for section, content in Params().model_dump().items():
        assert section in written
        assert not isinstance(content, dict) or set(content) == set(written[section] or ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("labels: {confidense: 0.5}", "unknown key `labels.confidense`. Did you mean `labels.confidence`"),
        ("lables: {}", "Did you mean `labels`"),
        ("confidence: 0.5", "Did you mean `labels.confidence`"),
        ("exports: [{format: yolo, image: rgb}]", "Did you mean `exports.0.images`"),
        ("labels: {confidence: 80}", "`labels.confidence` is '80', but should be less than or equal to 1"),
        ("labels:\n  confidence: 0,8", "`labels.confidence` is '0,8'"),
        ("labels: {detector: yolo}", "needs `weights`"),
        ("labels: {weights: gone/net.pt}", "gone/net.pt, which does not exist"),
        ("exports: [yollo]", "'yollo', but should be 'openlabel', 'yolo'"),
        ("exports: [yolo, yolo]", "yolo is there twice"),
        ("exports: [{format: mot, window_ms: 15}]", "among `event_images.windows_ms`"),
        ("event_images: {windows_ms: [0]}", "greater than or equal to 0.1"),
        ("splits: {fractions: {train: 0.5}}", "add up to 0.5"),
        ("simulate: {../up: {}}", "cannot be the name"),
    ],
)
def test_bad_settings_stop_the_plan(text, message, here):
    save_tiny(here / "data" / "raw" / "a")
    Path("params.yaml").write_text(text)
    with pytest.raises(EvmillError, match=f"params.yaml: .*{message}"):
        make_plan(Workspace())


@pytest.mark.parametrize(
    "name", ["-rf", "a/b", "..", "it's", 'a"b', "$(touch x)", "{key}", "a*", "a\n", "a.dvc", "a@right", ""]
)
def test_names_that_tools_would_misread_are_refused(name):
    with pytest.raises(EvmillError, match="cannot be the name"):
        check_name(name)


def recordings(*groups):
    return [
        Recording(f"{time}{i}", Path(), Manifest(tags={"time": time})) for time, count in groups for i in range(count)
    ]


def test_sequences_are_dealt_by_stratum_and_never_moved(here):
    settings = Splits(by="sequence", stratify=["time"], fractions={"train": 0.8, "test": 0.2})
    first = SequenceSplits(recordings(("day", 10), ("night", 5)), settings)
    assert sorted(name[:3] for name, split in first.chosen.items() if split == "test") == ["day", "day", "nig"]
    first.pin()
    later = SequenceSplits(recordings(("day", 15), ("night", 10), ("dawn", 1)), settings)
    assert first.chosen.items() <= later.chosen.items()
    assert list(later.chosen.values()).count("test") == 5


def test_a_listed_split_beats_a_rule_and_a_rule_beats_time(here):
    settings = Splits(rules=[{"tags": {"time": "night"}, "split": "test"}], sequences={"night0": "val"})
    assert SequenceSplits(recordings(("day", 1), ("night", 2)), settings).chosen == {"night0": "val", "night1": "test"}


def test_a_new_sequence_never_changes_its_rigs_calibration(here):
    def calibrations():
        plan = make_plan(Workspace())
        plan.rigs.pin({"mast"})
        return [job.key for job in plan.jobs if job.rule == "calibration"]

    Path("params.yaml").touch()
    Path(".dvc").mkdir()
    save_tiny(here / "data" / "raw" / "m", rig="mast", calibration="none")
    before = calibrations()
    assert len(before) == 1
    save_tiny(here / "data" / "raw" / "a", 1, rig="mast", calibration="none")
    assert calibrations() == before
