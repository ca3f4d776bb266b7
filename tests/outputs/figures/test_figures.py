"""The sheets of samples that `evmill figures` writes."""

import numpy as np
import pytest
from PIL import Image

from evmill.outputs.figures.writing import write_figures
from support.published import released_project


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    write_figures(released_project(tmp_path_factory).open(), folder, [])
    return folder


def test_a_drives_sheet_has_flow_in_its_last_row(folder):
    """Flow is drawn in full colours on a dimmed frame, in the last of five panels."""
    sheet = np.asarray(Image.open(folder / "samples" / "ride.png"))
    lower_part_of_last_panel = sheet[-80:, -sheet.shape[1] // 6 :]
    assert (lower_part_of_last_panel.max(axis=2) > 240).mean() > 0.3


def test_every_sequence_gets_a_sheet_whatever_labels_it_has(folder):
    assert sorted(path.stem for path in folder.glob("samples/*.png")) == ["a", "b", "dark", "ride"]
