from pathlib import Path

import numpy as np
import pytest

import evmill
from evmill.config.yaml_file import read_mapping
from evmill.inputs.boxes.box_files import read_boxes
from evmill.inputs.lidar.clouds import read_cloud
from evmill.inputs.lidar.dense_maps import read_depth, read_flow

READERS = {
    "events": lambda path: list(evmill.read_events(path)),
    "boxes": read_boxes,
    "cloud": read_cloud,
    "depth": read_depth,
    "flow": lambda path: read_flow(path, 64),
}


class LeavesAMark:
    def __reduce__(self):
        return Path.touch, (Path("mark"),)


@pytest.mark.parametrize("save", [np.save, np.savez])
@pytest.mark.parametrize("reader", READERS)
def test_pickled_arrays_are_refused_unopened(reader, save, here):
    save("data", np.array([[LeavesAMark()] * 4] * 9))
    with pytest.raises(evmill.EvmillError):
        READERS[reader](next(here.iterdir()))
    assert not Path("mark").exists()


def test_yaml_builds_no_python_objects(here):
    Path("a.yaml").write_text("rig: !!python/object/apply:os.mkdir [mark]")
    with pytest.raises(evmill.EvmillError, match="a.yaml"):
        read_mapping(Path("a.yaml"))
    assert not Path("mark").exists()
