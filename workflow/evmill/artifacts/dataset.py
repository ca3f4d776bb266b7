"""The results that join the sequences into a dataset, and those that are made from the whole dataset."""

import json
from typing import Any

from evmill.artifacts.base import Artifact, File
from evmill.artifacts.files import Json, Table


class SequenceSplit(Artifact):
    """Holds the split of each of a sequence's samples. Excluded samples and those between splits have no row."""

    name = "splits"
    is_private = False
    table = Table("splits.parquet", "frame", "t_us", "split")
    cuts = Json("cuts.json", "at_us", "span_us")
    """The instants that divide the sequence, if it is divided by time."""


class DatasetIndex(Artifact):
    """Lists the dataset's sequences with the folders of their results, its classes, and each sample's split."""

    name = "dataset"
    is_private = False
    opens_build = True
    index = Json("index.json", "sequences", "classes", "samples", "missing")
    splits = Table("splits.parquet", "sequence", "frame", "split")


class ExportPart(Artifact):
    """Holds one view's files of one export. The export's writer names them."""

    name = "export_parts"
    is_private = False


class Exported(Artifact):
    """Holds one whole export."""

    name = "exports"
    is_private = False


class Baseline(Artifact):
    """Holds a trained baseline's weights, its predictions and their scores."""

    name = "baselines"
    is_private = False
    weights = File("weights.pt")
    scores = Json("scores.json")
    predictions = File("predictions")


class Report(Artifact):
    """Holds the report's page, and its figures in the forms that DVC reads."""

    is_private = False
    page = File("report.html")
    metrics = File("metrics.json")
    """Has each baseline's scores under its name, and the dataset's own figures under `dataset`."""
    sequences = File("sequences.json")
    """Has a row of figures for each sequence, which `dvc plots` draws."""

    def baseline_scores(self) -> dict[str, Any]:
        """Gives each baseline's scores, by its name."""
        metrics = json.loads(self.metrics.path.read_bytes())
        return {name: scores for name, scores in metrics.items() if name != "dataset"}
