"""In a sequence that is divided by time, each object stays a label in one split, and is ignored in the others."""

from typing import Self

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.dataset import SequenceSplit
from evmill.artifacts.labels import Labels, UnsharedLabels
from evmill.dataset.splits import rows_at
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.steps.scopes import View


class UnsharedSettings(StepSettings):
    """The step has no settings, and applies to the views of a sequence that is divided by time."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        is_divided = view.sequence.is_in_dataset and view.sequence.name not in view.dataset.splits.chosen
        return cls() if is_divided else None


@step(View, version=1)
def unshared_labels(
    labels: Labels, splits: SequenceSplit, settings: UnsharedSettings, out: UnsharedLabels, task: Task
) -> None:
    """Divides a view's boxes into labels and withheld boxes. If none is withheld, it writes no tables."""
    boxes = pd.DataFrame(labels.boxes.read())
    is_withheld = _is_withheld(boxes, labels, splits)
    count = int(is_withheld.sum())
    out.info.write({"withheld": count})
    if not count:
        return

    out.boxes.write({name: boxes[name].to_numpy()[~is_withheld] for name in boxes})
    out.withheld.write({name: boxes[name].to_numpy()[is_withheld] for name in out.withheld.columns})
    why = "their object is a label in another split, so they are regions to ignore"
    task.notes.drop(task.name, count, "boxes", why, quiet=True)


def _is_withheld(boxes: pd.DataFrame, labels: Labels, splits: SequenceSplit) -> Array:
    """Tells for each box whether its object is a label in another split."""
    table = splits.table.read()
    if not len(boxes) or len(set(table["split"])) < 2:
        return np.zeros(len(boxes), bool)

    from evmill.labels.tracking.sharing import boxes_to_withhold

    rows = rows_at(boxes["t_us"].to_numpy(), table["t_us"], labels.frames.read()["t_us"])
    split_of_box = np.where(rows >= 0, table["split"][rows], "")
    return boxes_to_withhold(boxes, split_of_box)
