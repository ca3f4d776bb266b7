"""In a sequence that is divided by time, each object stays a label in one split, and is ignored in the others."""

from typing import Self

import numpy as np
import pandas as pd

from evmill.artifacts.dataset import SequenceSplit
from evmill.artifacts.labels import Labels, UnsharedLabels
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.outputs.exports.index import rows_at
from evmill.steps.scopes import View


class UnsharedSettings(StepSettings):
    @classmethod
    def of(cls, view: View) -> Self | None:
        is_divided = view.sequence.is_in_dataset and view.sequence.name not in view.dataset.splits.chosen
        return cls() if is_divided else None


@step(View, version=1)
def unshared_labels(
    labels: Labels, splits: SequenceSplit, settings: UnsharedSettings, out: UnsharedLabels, task: Task
) -> None:
    boxes, table = pd.DataFrame(labels.boxes.read()), splits.table.read()
    is_withheld = np.zeros(len(boxes), bool)
    if len(boxes) and len(set(table["split"])) > 1:
        from evmill.labels.sharing import boxes_to_withhold

        rows = rows_at(boxes["t_us"].to_numpy(), table["t_us"], labels.frames.read()["t_us"])
        is_withheld = boxes_to_withhold(boxes, np.where(rows >= 0, table["split"][rows], ""))
    out.info.write({"withheld": int(is_withheld.sum())})
    if is_withheld.any():
        out.boxes.write({name: boxes[name].to_numpy()[~is_withheld] for name in boxes})
        out.withheld.write({name: boxes[name].to_numpy()[is_withheld] for name in out.withheld.columns})
        why = "their object is a label in another split, so they are regions to ignore"
        task.notes.drop(task.name, int(is_withheld.sum()), "boxes", why, quiet=True)
