"""The dataset's figures for `dvc metrics` and `dvc plots`. A figure that nothing has measured is None."""

from collections import Counter
from typing import Any

from evmill.dataset.splits import SPLITS
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.summary import Summary


def dataset_metrics(statistics: Statistics) -> dict[str, Any]:
    """Gives the counts of the whole dataset, and of each kind of error the worst sequence's."""
    flags: Counter[str] = Counter()
    for summary in statistics.sequences:
        flags.update({flag: found["count"] for flag, found in summary["flags"].items()})
    errors = [_errors(summary) for summary in statistics.sequences]
    worst = {}
    for name in errors[0]:
        if measured := [error for row in errors if (error := row[name]) is not None]:
            worst[name] = max(measured)
    return {
        "sequences": len(statistics.sequences),
        "samples": {split: statistics.splits[split].samples for split in SPLITS},
        "boxes": {split: statistics.splits[split].boxes.total() for split in SPLITS},
        "flagged_samples": statistics.whole.flagged,
        "flags": dict(sorted(flags.items())),
        **worst,
    }


def sequence_rows(statistics: Statistics) -> list[dict[str, Any]]:
    return [
        {
            "sequence": summary["name"],
            "samples": summary["samples"],
            "boxes": summary["boxes"],
            "flagged_samples": sum(part["flagged"] for part in summary["splits"].values()),
            **_errors(summary),
        }
        for summary in statistics.sequences
    ]


def _errors(summary: Summary) -> dict[str, float | None]:
    """Gives a sequence's errors, each measured on data that was held out of the estimate. Depth's is relative."""
    calibration = summary["verdict"] or {}
    depth = summary.get("depth", {}).get("held_out") or {}
    return {"calibration_error_px": calibration.get("held_out_error_px"), "depth_error": depth.get("median_error")}
