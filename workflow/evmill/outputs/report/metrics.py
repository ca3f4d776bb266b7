"""Gives the dataset's figures for `dvc metrics` and `dvc plots`."""

from collections import Counter
from typing import Any

from evmill.dataset.splits import SPLITS
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.summary import Summary, flagged_samples


def dataset_metrics(statistics: Statistics) -> dict[str, Any]:
    """Gives the counts of the whole dataset, and the worst sequence's value of each error that was measured."""
    flags: Counter[str] = Counter()
    for summary in statistics.sequences:
        for flag, flagged in summary["flags"].items():
            flags[flag] += flagged["count"]
    return {
        "sequences": len(statistics.sequences),
        "samples": {split: statistics.splits[split].samples for split in SPLITS},
        "boxes": {split: statistics.splits[split].boxes.total() for split in SPLITS},
        "flagged_samples": statistics.whole.flagged,
        "flags": dict(sorted(flags.items())),
        **_worst_errors(statistics.sequences),
    }


def sequence_rows(statistics: Statistics) -> list[dict[str, Any]]:
    """Gives each sequence's counts and errors. An error that nothing has measured is None."""
    return [
        {
            "sequence": summary["name"],
            "samples": summary["samples"],
            "boxes": summary["boxes"],
            "flagged_samples": flagged_samples(summary),
            **_errors(summary),
        }
        for summary in statistics.sequences
    ]


def _worst_errors(summaries: list[Summary]) -> dict[str, float]:
    """Gives the largest of each kind of error that any sequence has measured."""
    all_errors = [_errors(summary) for summary in summaries]
    worst = {}
    for name in all_errors[0]:
        values = [errors[name] for errors in all_errors]
        if measured := [value for value in values if value is not None]:
            worst[name] = max(measured)
    return worst


def _errors(summary: Summary) -> dict[str, float | None]:
    """Gives a sequence's errors, each measured on data that was held out of the estimate. Depth's is relative."""
    calibration = summary["verdict"] or {}
    depth = summary.get("depth", {}).get("held_out") or {}
    return {"calibration_error_px": calibration.get("held_out_error_px"), "depth_error": depth.get("median_error")}
