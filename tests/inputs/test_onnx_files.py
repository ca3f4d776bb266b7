import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from evmill.inputs.onnx_files import side_file_names


@pytest.mark.parametrize("location", [None, "net.onnx.data", "w" * 200])
def test_the_side_files_that_onnx_itself_wrote(tmp_path, location):
    weights = [numpy_helper.from_array(np.ones(1000, np.float32), name) for name in ("location", "b")]
    model = helper.make_model(helper.make_graph([], "net", [], [], weights))
    onnx.save(model, tmp_path / "net.onnx", save_as_external_data=bool(location), location=location)
    beside = sorted(path.name for path in tmp_path.iterdir() if path.name != "net.onnx")
    assert side_file_names(tmp_path / "net.onnx") == beside == ([location] if location else [])
