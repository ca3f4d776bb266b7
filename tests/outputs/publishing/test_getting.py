"""`evmill get`, and reading a release whose remote is gone."""

import hashlib
import shutil

import numpy as np
import pytest

import evmill
from evmill.dataset.revision import Revision, Stamp
from evmill.errors import EvmillError, EvmillWarning
from evmill.outputs.publishing.getting import FetchRequest, get_release
from support.project import Project
from support.published import released_project

EVENTS = "events/a/events.h5"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return released_project(tmp_path_factory)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EVMILL_CACHE", str(tmp_path / "cache"))


def test_a_split_and_then_more(project, tmp_path):
    url, folder = project.root.as_uri(), tmp_path / "got"
    assert "1 sequence" in Project(tmp_path).run("evmill", "get", url, "got", "--rev", "v1.0.0", "--split", "val")
    dataset = evmill.open_dataset(folder)
    assert (dataset.sequences, set(dataset.splits["sequence"])) == (["b"], {"b"})
    np.testing.assert_array_equal(dataset.sequence("b")[3].rgb, project.open().sequence("b")[3].rgb)
    assert not (folder / "events" / "a").exists()
    assert (folder / "README.md").read_text() == (project.root / "releases/v1.0.0/README.md").read_text()
    get_release(url, folder, "v1.0.0", FetchRequest(sequences=["ride"]))
    assert evmill.open_dataset(folder).sequences == ["b", "ride"]
    assert (
        evmill.open_dataset(folder).sequence("ride").right[0].rgb.shape == project.open().sequence("ride")[0].rgb.shape
    )


def test_only_a_cut_or_damaged_file_is_fetched_again(project, tmp_path):
    arguments, whole = (str(project.root), tmp_path / "got", "v1.0.0"), (project.built / EVENTS).read_bytes()
    target = tmp_path / "got" / EVENTS
    get_release(*arguments, FetchRequest(sequences=["a"]))
    assert get_release(*arguments, FetchRequest(sequences=["a"])).new_bytes == 0
    target.unlink()
    target.with_name(".events.h5.partial").write_bytes(bytes(1000))
    assert get_release(*arguments, FetchRequest(sequences=["a"])).new_bytes == len(whole)
    assert target.read_bytes() == whole
    target.write_bytes(b"damaged")
    assert get_release(*arguments, FetchRequest(sequences=["a"])).new_bytes == len(whole)


@pytest.mark.parametrize("export", ["yolo", "prophesee"])
def test_an_export_whole_and_in_part(project, tmp_path, export):
    def names(folder):
        paths = (path for path in (folder / "exports" / export).rglob("*") if path.is_file() and path.suffix != ".done")
        return {path.relative_to(folder).as_posix() for path in paths}

    get_release(str(project.root), tmp_path / "all", "v1.0.0", FetchRequest(exports=[export]))
    assert names(tmp_path / "all") == names(project.built)
    assert not (tmp_path / "all" / "triplets").exists()
    get_release(str(project.root), tmp_path / "part", "v1.0.0", FetchRequest(sequences=["b"], exports=[export]))
    left_out = names(project.built) - names(tmp_path / "part")
    assert any("/a/" in name or "/a_" in name for name in left_out)
    assert not any("/b/" in name or "/b_" in name for name in left_out)


@pytest.mark.parametrize(
    ("rev", "wanted", "message"),
    [
        ("v9.0.0", FetchRequest(), "no release v9.0.0"),
        ("v1.0.0", FetchRequest(splits=["validation"]), "no split validation. It has train, val, test"),
        ("v1.0.0", FetchRequest(sequences=["c"]), "no sequence c"),
        ("v1.0.0", FetchRequest(splits=["val"], sequences=["a"]), "No sample of a is in val"),
        ("v1.0.0", FetchRequest(exports=["coco"]), "no export coco. It has prophesee, yolo"),
    ],
)
def test_what_is_not_there_is_named(project, tmp_path, rev, wanted, message):
    with pytest.raises(EvmillError, match=message):
        get_release(str(project.root), tmp_path / "got", rev, wanted)
    assert not (tmp_path / "got").exists()


def test_other_files_are_left_alone(project, tmp_path):
    (tmp_path / "README.md").write_text("mine")
    with pytest.raises(EvmillError, match="did not fetch"):
        get_release(str(project.root), tmp_path, "v1.0.0", FetchRequest())
    assert (tmp_path / "README.md").read_text() == "mine"


def test_what_was_read_or_fetched_opens_offline(project, tmp_path):
    url = project.clone(tmp_path / "clone").root.as_uri()
    seen = evmill.open_dataset(url, rev="v1.0.0").sequence("a")[2].rgb
    evmill.open_dataset(url)
    get_release(url, tmp_path / "got", "v1.0.0", FetchRequest(sequences=["b"]))
    shutil.rmtree(tmp_path / "clone")
    script = """
import sys, evmill
dataset = evmill.open_dataset(sys.argv[1], rev="v1.0.0")
print(dataset.sequence("a")[2].rgb.sum(), len(dataset.sequence("b").boxes), "dvc" in sys.modules)
try:
    dataset.sequence("dark")[0]
except evmill.EvmillError as error:
    print(error)
"""
    printed = Project(tmp_path).run("python", "-c", script, url)
    assert printed.startswith(f"{seen.sum()} 11 False\nCannot fetch data/build/samples/dark")
    with pytest.warns(EvmillWarning, match="as last time"):
        evmill.open_dataset(url)


def test_a_tag_that_is_gone_is_not_taken_from_the_cache(project, tmp_path):
    clone = project.clone(tmp_path / "clone")
    evmill.open_dataset(clone.root, rev="v1.0.0")
    clone.run("git", "tag", "--delete", "v1.0.0")
    with pytest.raises(EvmillError, match="no release"):
        evmill.open_dataset(clone.root, rev="v1.0.0")


def test_a_file_with_another_hash_or_place_is_refused(project, tmp_path):
    with pytest.raises(EvmillError, match="came damaged"):
        Revision(str(project.root), "v1.0.0").fetch(
            f"data/build/{EVENTS}", hashlib.sha256().hexdigest(), tmp_path / "x"
        )
    assert not list(tmp_path.iterdir())
    with pytest.raises(EvmillError, match="outside"):
        _ = Stamp("labels/a", "k.done", '{"outputs": {"../../x": ""}}').files
