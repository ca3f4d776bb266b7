"""Published folders, read by other people's tools."""

import json
import pickle
import shutil
import subprocess
import sys
import tarfile

import av
import cv2
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import yaml
from torch.utils.data import DataLoader

import evmill
from evmill.dataset.torch_dataset import SampleDataset, collate
from evmill.errors import EvmillError
from evmill.outputs.evaluation.dense import depth_scores, paired_maps
from evmill.outputs.publishing import shards
from evmill.outputs.publishing.publish import publish_release
from support.project import Project
from support.published import released_project
from support.shared import DATA, need

LOAD = """
import pickle, sys
import datasets, numpy as np
from PIL.Image import Image

def plain(row):
    return {key: np.array(value) if isinstance(value, Image) else value for key, value in row.items()}

rows = {}
for name in ([], ["right"], ["windows_30ms"]):
    loaded = datasets.load_dataset(sys.argv[1], *name)
    rows["".join(name)] = {split: [plain(row) for row in part] for split, part in loaded.items()}
assert "evmill" not in sys.modules
pickle.dump(rows, open(sys.argv[2], "wb"))
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return released_project(tmp_path_factory)


@pytest.fixture(scope="module")
def published(project, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    for layout in ("huggingface", "archives"):
        publish_release(project.root, "v1.0.0", folder / layout, layout)
    return folder


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def flow_of(data):
    """As the card says."""
    image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    return np.where(image[..., :1] > 0, (image[..., :0:-1].astype(np.float32) - 32768) / 64, np.nan)


def test_datasets_gives_what_open_dataset_does(project, published, tmp_path):
    offline = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "HF_HOME": str(tmp_path / "hub")}
    Project(tmp_path, **offline).run(sys.executable, "-c", LOAD, published / "huggingface", "rows.pickle")
    configs, dataset = pickle.loads((tmp_path / "rows.pickle").read_bytes()), project.open()
    found = [[row["sequence"], row["frame"], split] for split, rows in configs[""].items() for row in rows]
    assert sorted(found) == sorted(dataset.splits.to_numpy().tolist())
    pairs = [(row, dataset.sequence(row["sequence"])) for rows in configs[""].values() for row in rows]
    pairs += [(row, dataset.sequence("ride").right) for row in configs["right"]["train"]]
    for row, view in pairs:
        sample = next(sample for sample in view if sample.frame == row["frame"])
        assert (row["t_us"], row["labelled"], row["flags"]) == (sample.t_us, sample.labelled, sample.flags)
        for name in ("rgb", "event_image", "fused"):
            np.testing.assert_array_equal(row[name], getattr(sample, name))
        np.testing.assert_array_equal(row["polarity"], sample.representation("polarity"))
        np.testing.assert_equal(row["boxes"], sample.boxes.drop(columns=["frame", "t_us"]).to_dict("records"))
        assert (row["depth"] is None, row["flow"] is None) == (sample.depth_m is None, sample.flow_px is None)
        if row["flow"]:
            np.testing.assert_array_equal(row["depth"] / 256, np.nan_to_num(sample.depth_m))
            np.testing.assert_array_equal((row["moving"] > 0) & (row["depth"] > 0), sample.moving)
            np.testing.assert_array_equal(flow_of(row["flow"]), sample.flow_px)
    assert sum(len(row["boxes"]) for row, _ in pairs) >= 22
    assert any(row["flow"] for row, _ in pairs)
    assert {key: tag for key, tag in configs[""]["val"][0]["tags"].items() if tag} == {"time": "night"}
    window = configs["windows_30ms"]["val"][2]
    np.testing.assert_array_equal(window["event_image"], dataset.sequence("b").windows(30)[window["frame"]])
    events = (published / "huggingface/sequences/a/events.h5").read_bytes()
    assert events == (project.built / "events/a/events.h5").read_bytes()
    assert yaml.safe_load((published / "huggingface/README.md").read_text().split("---\n")[1])["license"] == "cc-by-4.0"


def test_archives_hold_plain_files(project, published):
    sequence = project.open().sequence("ride")
    with tarfile.open(published / "archives/archives/ride.images.tar") as archive:
        data = archive.extractfile("ride/right/rgb/000001.jpg").read()
    np.testing.assert_array_equal(cv2.imdecode(np.frombuffer(data, np.uint8), 1)[..., ::-1], sequence.right[1].rgb)
    with tarfile.open(published / "archives/archives/ride.flow.tar") as archive:
        np.testing.assert_array_equal(flow_of(archive.extractfile("ride/flow/000000.png").read()), sequence[0].flow_px)
    with tarfile.open(published / "archives/archives/b.labels.tar") as archive:
        boxes, samples = (pd.read_csv(archive.extractfile(f"b/{name}.csv")) for name in ("boxes", "samples"))
    assert boxes[["x", "w"]].to_numpy()[:2].tolist() == [[5.5, 12], [9.5, 12]]
    assert set(samples["split"]) == {"val"}
    names = {path.name for path in (published / "archives/archives").iterdir()}
    assert {"ride.lidar.tar", "ride.motion.tar", "dark.events.tar"} <= names
    assert not any("raw" in name for name in names)


def test_croissant_reads_the_archives(project, published, tmp_path):
    script = """
import json, sys, mlcroissant
dataset = mlcroissant.Dataset(sys.argv[1])
counts = {name: sum(1 for _ in dataset.records(name)) for name in ("splits", "boxes")}
print(json.dumps(counts | {"sizes": sorted(record["rgb/image"].size for record in dataset.records("rgb"))}))
"""
    reader = Project(tmp_path, CROISSANT_CACHE=str(tmp_path))
    reader.run(sys.executable, "-c", script, published / "archives/croissant.json")
    found, dataset = json.loads(reader.stdout), project.open()
    assert found["splits"] == len(dataset.splits)
    assert found["boxes"] == sum(len(dataset.sequence(name).boxes) for name in dataset.sequences)
    ride = dataset.sequence("ride")
    assert found["sizes"] == sorted([[96, 64]] * 24 + [list(ride.calibration.grid_size)] * 2 * len(ride))


@pytest.mark.parametrize("layout", ["huggingface", "archives"])
def test_the_tag_gives_the_same_bytes_whatever_the_working_tree_holds(project, published, tmp_path, layout):
    clone = project.clone(tmp_path / "clone")
    clone.set(dataset={"name": "Changed"})
    (clone.root / "releases/v1.0.0/CHANGES.md").write_text("changed")
    shutil.copytree(published / "archives", tmp_path / "again")
    (tmp_path / "again/.evmill-partial").mkdir()
    (tmp_path / "again/.evmill-partial/left").write_text("by a killed run")
    printed = clone.run("evmill", "publish", "v1.0.0", "../again", "--as", layout)
    assert "not anonymised" in printed
    assert files_in(tmp_path / "again") == files_in(published / layout)
    checked = subprocess.run(["sha256sum", "--strict", "-c", "SHA256SUMS"], cwd=tmp_path / "again", capture_output=True)
    assert checked.returncode == 0
    assert checked.stdout.count(b": OK") == len(files_in(published / layout)) - 1
    assert {path.name for path in tmp_path.iterdir()} == {"clone", "again"}


def test_a_full_shard_is_followed_by_another_and_raw_data_comes_on_request(project, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_BYTES", 1)
    monkeypatch.setattr(shards, "_GROUP_ROWS", 5)
    publish_release(project.root, "v1.0.0", tmp_path, "huggingface", raw=True)
    tables = [pq.read_table(path) for path in sorted(tmp_path.glob("data/default/val-*.parquet"))]
    assert [table["frame"].to_pylist() for table in tables] == [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9], [10, 11]]
    assert files_in(tmp_path / "sequences/b/raw") == files_in(project.raw / "b")


def test_refusals_leave_nothing_behind(project, tmp_path):
    with pytest.raises(EvmillError, match=r"no release v2\.0\.0\. This project has v1\.0\.0"):
        publish_release(project.root, "v2.0.0", tmp_path / "out", "archives")
    assert not list(tmp_path.iterdir())
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(EvmillError, match=r"holds thesis\.txt"):
        publish_release(project.root, "v1.0.0", tmp_path, "archives")
    assert files_in(tmp_path) == {"thesis.txt": b"mine"}


def test_a_publication_never_goes_into_the_projects_data(project):
    with pytest.raises(EvmillError, match="lies in the project's data"):
        publish_release(project.root, "v1.0.0", project.root / "data" / "public", "archives")
    assert not (project.root / "data" / "public").exists()


def test_a_release_without_summaries_is_published(tmp_path):
    need((stored := DATA.parent / "released/4692b37/project.tar.gz").exists(), "the released project")
    subprocess.run(["tar", "--no-same-owner", "-xzf", stored], cwd=tmp_path, check=True)
    publish_release(tmp_path / "project", "v1.0.0", tmp_path / "out", "huggingface")
    assert "2 sequences, 1.3 s, 15 samples and 29 boxes" in (tmp_path / "out/README.md").read_text()
    rows = pq.read_table(tmp_path / "out/data/default/train-00000.parquet")
    assert sum(map(len, rows["boxes"].to_pylist())) == 29


@pytest.mark.parametrize("layout", ["huggingface", "archives"])
def test_a_publication_opens_like_the_project(project, published, layout):
    ours, theirs = project.open(), evmill.open_dataset(published / layout)
    for own, public in zip(ours.views(), theirs.views(), strict=True):
        assert (public.name, public.tags, public.classes) == (own.name, own.tags, own.classes)
        pd.testing.assert_frame_equal(public.frames, own.frames)
        pd.testing.assert_frame_equal(public.boxes_3d, own.boxes_3d)
        for name in ("rgb", "event_image", "mask", "depth_m", "moving", "flow_px", "occluded"):
            np.testing.assert_array_equal(getattr(public[1], name), getattr(own[1], name))
        np.testing.assert_array_equal(public[1].representation("voxel_grid"), own[1].representation("voxel_grid"))
        np.testing.assert_array_equal(public.windows(30)[2], own.windows(30)[2])
        np.testing.assert_array_equal(public.events(0, 2**60, filtered=False), own.events(0, 2**60, filtered=False))
    pd.testing.assert_frame_equal(theirs.sequence("a").imu, ours.sequence("a").imu, check_dtype=False)
    loader = DataLoader(SampleDataset(theirs, "val"), batch_size=4, num_workers=1, collate_fn=collate)
    assert sum(len(boxes) for batch in loader for boxes in batch["boxes"]) == 11


@pytest.mark.parametrize("suffix", ["mp4", "gif", "png", "rrd"])
def test_a_publication_can_be_viewed(published, tmp_path, suffix):
    Project(tmp_path).run("evmill", "view", "b", "--from", published / "archives", "--save", f"b.{suffix}")
    if suffix != "rrd":
        with av.open(tmp_path / f"b.{suffix}") as film:
            frames = [(frame.time, frame.to_ndarray(format="rgb24").astype(int)) for frame in film.decode()]
        assert [time for time, _ in frames] == pytest.approx(np.arange(1 if suffix == "png" else 12) * 0.04)
        for colour in ((250, 120, 40), (46, 230, 107)):  # the square, and its box
            assert (np.abs(frames[0][1] - colour).max(axis=2) < 70).sum() > 100


def test_depth_and_flow_submissions_must_be_whole(project, tmp_path):
    ride = project.open().sequence("ride")
    for sample in ride:
        np.save(tmp_path / f"ride_{sample.frame:06d}.npy", sample.depth_m * 1.1)
    assert depth_scores(paired_maps("depth", project.root, tmp_path, split="train"))["abs_rel"] == pytest.approx(0.1)
    (tmp_path / "ride_000000.npy").rename(tmp_path / "ride_000077.npy")
    np.save(tmp_path / "ride_000001.npy", np.ones((2, 2)))
    with pytest.raises(EvmillError, match=r"(?s)Extra.*77.*Missing.*ride_000000.*Malformed.*ride_000001"):
        depth_scores(paired_maps("depth", project.root, tmp_path))
