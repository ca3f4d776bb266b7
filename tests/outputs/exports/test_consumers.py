"""The exports in their consumers' loaders. EVMILL_CONSUMERS is a folder with checkouts of dsec-det, RVT and RENet.

Its folder `deps` has what they need beside evmill's own packages: `pip install --no-deps --target deps seaborn`.
"""

import json
import os
import sys
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401
import numpy as np
import pandas as pd
import pytest

from evmill.arrays import Events
from support import objects
from support.project import Project, save_events
from support.shared import need
from support.tiny import save_tiny, square_at

pytestmark = pytest.mark.long

DSEC_DET = """
import json, pathlib, sys
import hdf5plugin, yaml
from dsec_det.dataset import DSECDet
root = pathlib.Path(sys.argv[1])
config = yaml.safe_load((root / "train_val_test_split.yaml").read_text())
rows = []
for split in ("train", "val", "test"):
    samples = DSECDet(root, split, "back", split_config=config)
    for own in map(samples.__getitem__, range(len(samples))):
        rows.append([split, own["image"].shape[0], len(own["events"]["t"]), len(own["tracks"])])
print(json.dumps(rows))
"""
RENET = """
import json, types
from datasets.dataset.dsec import DSEC
from datasets.sample.sampler import Sampler
options = types.SimpleNamespace(root_dir=".", split=1, K=3, ninput=1, resize_height=96, resize_width=96, down_ratio=4,
                                mean=[0.4] * 3, std=[0.3] * 3)
rows = []
for mode in ("train", "val"):
    samples = type("Samples", (DSEC, Sampler), {})(options, mode)
    rows += [[mode, int(samples[index]["mask"].sum())] for index in range(len(samples))]
print(json.dumps(rows))
"""


def checkout(name):
    folder = Path(os.environ.get("EVMILL_CONSUMERS", "consumers"), name).resolve()
    need(folder.is_dir(), f"{name} in EVMILL_CONSUMERS")
    return folder


def label(folder, lefts):
    """A left edge of NaN is a frame without a box."""
    boxes = pd.DataFrame({"frame": range(len(lefts)), "x": lefts}).dropna()
    objects.save_labels(folder, boxes.assign(track_id=1, label="car", y=39.5, w=24, h=24), len(lefts))


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """`quiet` has no events and no box in its last 0.2 s, and no box at its start."""
    splits = {"sequences": {"a": "train", "quiet": "train", "b": "val", "c": "test"}}
    project = Project.create(tmp_path_factory.mktemp("consumers") / "p", exports=["dsec", "dsec-mod"], splits=splits)
    for seed, name in enumerate(splits["sequences"]):
        labels = {"path": "labels.json", "view": "frame"}
        recording = save_tiny(project.raw / name, seed, 16, labels=labels, accept=["missing_events"])
        lefts = 2.0 * square_at(recording.t_us) - 0.5
        if name == "quiet":
            events = recording.events
            np.save(
                project.raw / name / "events.npy", events[(events.t < 420_000) | (events.t == events.t[-1])].records()
            )
            lefts[[0, 1, -5, -4, -3, -2, -1]] = np.nan
        label(project.raw / name, lefts)
    project.build()
    return project


def test_dsec_det_loads_every_sample(project):
    reader = Project(project.root, PYTHONPATH=f"{checkout('dsec-det') / 'src'}:{checkout('deps')}")
    reader.run(sys.executable, "-c", DSEC_DET, project.built / "exports/dsec")
    rows = pd.DataFrame(json.loads(reader.stdout), columns=["split", "height", "events", "boxes"])
    assert rows.groupby("split")["boxes"].sum().to_dict() == {"train": 15 + 9, "val": 15, "test": 15}
    assert set(rows["height"]) == {64}
    assert (rows["events"] == 0).sum() >= 3
    assert (rows["events"][rows["split"] != "train"] > 1000).all()


def test_renet_loads_every_clip(project, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/DSEC").symlink_to(project.built / "exports/dsec-mod")
    (tmp_path / "datasets").symlink_to(checkout("RENet") / "src/datasets")
    reader = Project(tmp_path, PYTHONPATH=str(checkout("RENet") / "src"))
    prelude = "import sys, types; sys.modules['datasets'] = types.ModuleType('datasets'); import datasets as d"
    reader.run(sys.executable, "-c", f"{prelude}; d.__path__ = ['datasets']{RENET}")  # not Hugging Face's `datasets`
    rows = json.loads(reader.stdout)
    assert [count for mode, count in rows if mode == "val"] == [1] * 14
    assert len(rows) >= 14 + 14 + 5


def test_rvt_preprocesses_the_export_with_quiet_and_short_runs(tmp_path):
    """The sensor is Gen1's. Each scene is quiet from 1.2 s on, and `early` has boxes only in its first 50 ms."""
    splits = {"sequences": {"a": "train", "early": "train", "b": "val", "c": "test"}}
    settings = {"event_images": {"windows_ms": []}, "triplets": {"period_ms": 50}}  # RVT takes labels 250 ms apart
    project = Project.create(tmp_path / "p", exports=["prophesee"], splits=splits, **settings)
    for seed, name in enumerate(splits["sequences"]):
        rng = np.random.default_rng(seed)
        t = np.sort(np.append(rng.integers(0, 1_200_000, 60_000), [0, 2_000_000]))
        events = Events.of(t, rng.integers(0, 304, len(t)), rng.integers(0, 240, len(t)), t % 2)
        save_events(project.raw / name, events, (304, 240), labels="boxes_bbox.npy", accept=["missing_events"])
        times_us = np.arange(10_000, 30_000 if name == "early" else 1_900_000, 10_000)
        fields = [(name, "<f4") for name in "xywh"]
        boxes = np.zeros(len(times_us), [("t", "<i8"), *fields, ("class_id", "<u4"), ("track_id", "<u4")])
        boxes["t"], boxes["x"], boxes["y"], boxes["w"], boxes["h"], boxes["track_id"] = times_us, 50, 60, 40, 30, 1
        np.save(project.raw / name / "boxes_bbox.npy", boxes)
    project.build()
    settings = ["representation/stacked_hist.yaml", "extraction/const_duration.yaml", "filter_gen1.yaml"]
    arguments = [project.built / "exports/prophesee", tmp_path / "out", *(f"conf_preprocess/{own}" for own in settings)]
    Project(checkout("RVT") / "scripts/genx").run(sys.executable, "preprocess_dataset.py", *arguments, "-ds", "gen1")
    labels = np.load(tmp_path / "out/test/c/labels_v2/labels.npz")["labels"]
    assert len(labels) >= 3
    assert labels[["x", "y", "w", "h"]][0].tolist() == (50, 60, 40, 30)
    with h5py.File(next(tmp_path.glob("out/test/c/**/event_representations.h5"))) as file:
        assert (file["data"][2].any(), file["data"][-1].any()) == (True, False)
