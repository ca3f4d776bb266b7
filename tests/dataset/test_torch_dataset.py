"""The loader's filters, sizes and clips."""

import shutil

import numpy as np
import pytest
import torch

import evmill
from evmill.artifacts.storage.tables import read_table, write_table
from evmill.dataset.resizing import resize_boxes, resize_flow, resize_planes
from evmill.dataset.torch_dataset import SampleDataset, Streams, collate
from evmill.errors import EvmillError
from support.published import released_project

EVERY = ("train", "val", "test")


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """In `a`, frame 4 is dark, frames 0 and 11 are reviewed, and the box of frame 7 is interpolated."""
    build = shutil.copytree(released_project(tmp_path_factory).built, tmp_path_factory.mktemp("loader") / "build")
    frames, boxes = (read_table(build / "labels/a" / f"{name}.parquet") for name in ("frames", "boxes"))
    frames["flags"][:] = ""
    frames["flags"][4] = "dark"
    frames["reviewed"][[0, 11]] = True
    boxes["source"][[0, 7]] = "corrected", "interpolated"
    for name, table in (("frames", frames), ("boxes", boxes)):
        (build / "labels/a" / f"{name}.parquet").unlink()
        write_table(build / "labels/a" / f"{name}.parquet", table)
    return evmill.open_dataset(build)


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"without_flags": "dark"}, [0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11]),
        ({"flags": ["dark"]}, [4]),
        ({"sources": "corrected"}, [0, 11]),
        ({"sources": "imported"}, [1, 2, 3, 4, 5, 6, 8, 9, 10]),
        ({"keep_empty": False, "stride": 5}, [0, 5, 10]),
        ({"classes": "car", "keep_empty": False}, []),
        ({"without_flags": "dark", "clip": 3}, [0, 1, 5, 6, 7, 8, 9]),
        ({"without_flags": "dark", "clip": 3, "stride": 3}, [0, 5, 8]),
    ],
)
def test_filters(dataset, options, rows):
    assert SampleDataset(dataset, EVERY, tags={"time": "day"}, **options).items == [("a", row) for row in rows]


def test_classes_are_numbered_as_given(dataset):
    items = SampleDataset(dataset, EVERY, sequences=["a", "b"], classes=["bus", "car"])
    assert (items[0]["classes"].tolist(), items[12]["classes"].tolist()) == ([], [1])
    assert items[0]["boxes"].shape == (0, 4)


@pytest.mark.parametrize(
    "options",
    [
        {"split": "validation"},
        {"tags": {"time": "nigth"}},
        {"tags": {"tim": "day"}},
        {"classes": "cars"},
        {"without_flags": "drak"},
        {"sources": "model"},
        {"sequences": "c"},
    ],
)
def test_a_misspelt_name_is_refused(dataset, options):
    with pytest.raises(ValueError, match="The dataset has no"):
        SampleDataset(dataset, **{"split": "train"} | options)


def test_resizing_by_hand():
    np.testing.assert_allclose(resize_boxes(np.array([[-0.5, 1.5, 4, 2]]), (4, 4), (8, 2)), [[-0.5, 0.5, 8, 1]])
    assert resize_planes(np.arange(6.0)[None], (2, 1)).tolist() == [[1, 4]]
    flow_px = resize_flow(np.array([[[3, np.nan]], [[-2, np.nan]]]), (4, 3))
    np.testing.assert_array_equal(flow_px[:, 0], [[6, 6, np.nan, np.nan], [-6, -6, np.nan, np.nan]])


def test_a_resized_box_stays_on_its_square(dataset):
    item = SampleDataset(dataset, "val", ("rgb", "event_image", "voxel_grid", "polarity", "mask"), size=(192, 32))[3]
    rows, columns = np.nonzero(item["rgb"][0].numpy() > 160)
    outline = [columns.min() - 0.5, rows.min() - 0.5, np.ptp(columns) + 1, np.ptp(rows) + 1]
    assert item["boxes"].tolist() == [outline]
    shapes = [tuple(item[name].shape) for name in ("event_image", "voxel_grid", "polarity", "mask")]
    assert shapes == [(1, 32, 192), (5, 32, 192), (3, 32, 192), (1, 32, 192)]
    assert set(item["event_image"].unique().tolist()) == {0, 128, 255}


def test_resized_depth_keeps_its_metres_and_flow_follows_the_pixels(dataset):
    sample = dataset.sequence("ride")[0]
    fields = ("depth_m", "flow_px", "moving", "velocity_m_s")
    size = 2 * sample.depth_m.shape[1], 3 * sample.depth_m.shape[0]
    item = SampleDataset(dataset, "train", fields, None, sequences="ride", size=size)[0]
    np.testing.assert_array_equal(item["depth_m"][0, ::3, ::2], sample.depth_m)
    np.testing.assert_array_equal(item["moving"][0, ::3, ::2], sample.moving)
    np.testing.assert_array_equal(item["velocity_m_s"][:, ::3, ::2].permute(1, 2, 0), sample.velocity_m_s)
    np.testing.assert_array_equal(item["flow_px"][:, ::3, ::2].permute(1, 2, 0), sample.flow_px * np.float32([2, 3]))


def test_sequences_of_two_sizes_need_a_size(dataset):
    items = SampleDataset(dataset, "train", labels=None)
    with pytest.raises(EvmillError, match="`size`"):
        collate([items[0], items[-1]])


@pytest.mark.parametrize("workers", [0, 2])
def test_streams_go_on_where_they_were_and_give_each_clip_once(dataset, workers):
    clips = SampleDataset(dataset, EVERY, clip=2, stride=2, sequences=["a", "b"], without_flags="dark")
    streams = Streams(clips, 3, seed=1)
    batches = list(torch.utils.data.DataLoader(clips, batch_sampler=streams, num_workers=workers, collate_fn=collate))
    assert len(batches) == len(streams) == 4
    seen, expected = [], {}
    for batch in batches:
        for place, (name, frames) in enumerate(zip(batch["sequence"], batch["frame"], strict=True)):
            assert batch["is_first"][place] == (expected.get(place) != (name, frames[0]))
            expected[place] = name, frames[-1] + 1
            seen.append((name, frames[0]))
    assert sorted(seen) == [("a", row) for row in (0, 2, 5, 7, 9)] + [("b", row) for row in range(0, 12, 2)]


def test_a_file_that_a_clone_lacks_names_the_command(dataset, tmp_path):
    build = shutil.copytree(dataset.store.build, tmp_path / "build")
    for name in ("triplets/b/triplets.parquet", "events/b/events.h5", "representations/b/voxel_grid.parquet"):
        (build / name).unlink()
    sample = evmill.open_dataset(build).sequence("b")[0]
    for read in (lambda: sample.rgb, lambda: sample.sequence.events(0, 1), lambda: sample.representation("voxel_grid")):
        with pytest.raises(EvmillError, match="evmill pull b"):
            read()
