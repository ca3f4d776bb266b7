"""The sheets of samples and the tables that `evmill figures` writes."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from evmill.outputs.figures.tables import latex_table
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


def test_a_sheet_shows_no_sample_whose_labels_are_withheld(tmp_path_factory, tmp_path):
    """Of the square's sequence, only the first sample is public."""
    dataset = released_project(tmp_path_factory).open()
    sequence = dataset.sequence("a")
    sequence.splits = pd.Series(["train"] + ["test"] * 11)
    sequences = {name: dataset.sequence(name) for name in dataset.sequences} | {"a": sequence}
    dataset.sequence = sequences.get
    write_figures(dataset, tmp_path, ["test"])
    assert Image.open(tmp_path / "samples" / "a.png").height < 2 * 256, "one row"


def test_a_latex_table_shows_any_text_as_it_is():
    table = latex_table(pd.DataFrame({"Tag": ["a_b & 5%"], "Boxes": [1200]}))
    assert r"a\_b \& 5\% & 1{,}200 \\" in table.splitlines()
