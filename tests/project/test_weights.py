"""A setting's weights are found in the project, or the error says what is wrong with them."""

from pathlib import Path

import pytest

from evmill.errors import EvmillError
from evmill.project.weights import find_weights


@pytest.fixture(autouse=True)
def libraries_are_installed(here, monkeypatch):
    monkeypatch.setattr("evmill.extras.find_spec", lambda library: object())


def save(name, text="weights"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def test_a_file_at_the_root_comes_before_one_in_weights():
    save("weights/a.pt")
    assert find_weights("labels.weights", "a.pt", may_fetch=False) == Path("weights/a.pt")
    save("a.pt")
    assert find_weights("labels.weights", "a.pt", may_fetch=False) == Path("a.pt")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("data/build/baselines/best.pt", "weights", "which a build rewrites"),
        ("empty.pt", "", "no .pt or .onnx file"),
        ("notes.txt", "notes", "no .pt or .onnx file"),
    ],
)
def test_an_unfit_file_is_refused(name, text, message):
    save(name, text)
    with pytest.raises(EvmillError, match=f"`labels.weights` .*{message}"):
        find_weights("labels.weights", name, may_fetch=False)


def test_a_model_is_refused_until_its_tracked_files_are_pulled():
    save("weights/owner--model/config.json")
    save("weights/owner--model/model.safetensors.dvc")
    with pytest.raises(EvmillError, match="not all here"):
        find_weights("labels.model", "owner/model", may_fetch=False)

    save("weights/owner--model/model.safetensors")
    assert find_weights("labels.model", "owner/model", may_fetch=False) == Path("weights/owner--model/config.json")
