"""What joins the sequences into a dataset, and what is made of the whole."""

import json
from typing import Any

from evmill.artifacts.base import Artifact, File
from evmill.artifacts.files import Json, Table


class SequenceSplit(Artifact):
    """Excluded samples, and those in the gaps between splits, have no row."""

    name = "splits"
    is_private = False
    table = Table("splits.parquet", "frame", "t_us", "split")
    cuts = Json("cuts.json", "at_us", "span_us")
    """Of a sequence that is divided by time."""


class DatasetIndex(Artifact):
    name = "dataset"
    is_private = False
    opens_build = True
    index = Json("index.json", "sequences", "classes", "samples", "missing")
    splits = Table("splits.parquet", "sequence", "frame", "split")


class ExportPart(Artifact):
    """One view's files in one export, which its writer names."""

    name = "export_parts"
    is_private = False


class Exported(Artifact):
    name = "exports"
    is_private = False


class Baseline(Artifact):
    name = "baselines"
    is_private = False
    weights = File("weights.pt")
    scores = Json("scores.json")
    predictions = File("predictions")


class Report(Artifact):
    is_private = False
    page = File("report.html")
    metrics = File("metrics.json")
    """Has each baseline's scores under its name, and the dataset's own figures under `dataset`."""
    sequences = File("sequences.json")
    """Has a row of figures for each sequence, which `dvc plots` draws."""

    def baseline_scores(self) -> dict[str, Any]:
        return {
            name: scores for name, scores in json.loads(self.metrics.path.read_bytes()).items() if name != "dataset"
        }
