"""An exporter of your own, which writes each sequence's boxes as CSV. Choose it with `exports: [csv]`."""

from pathlib import Path

from evmill.dataset.sequence import Sequence
from evmill.extend import exporter


@exporter("csv")
def write_boxes(sequence: Sequence, folder: Path) -> None:
    sequence.boxes[["t_us", "track_id", "label", "x", "y", "w", "h"]].to_csv(folder / "boxes.csv", index=False)
