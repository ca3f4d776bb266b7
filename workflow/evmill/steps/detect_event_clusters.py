"""Dense groups of events at each sample. It needs no weights and a fixed camera, and gives no class."""

from evmill.geometry.boxes import areas
from evmill.labels.blobs import CLASSLESS, event_clusters
from evmill.steps._detections import Found, write_detections
from evmill.steps._fired import fired_pixels
from evmill.steps._inputs import samples
from evmill.steps.job import Job


def run(job: Job) -> None:
    table, calibration = samples(job)
    fired_at = fired_pixels(job, calibration)

    def detect(t_us: int) -> Found | None:
        fired = fired_at(t_us)
        boxes, scores = event_clusters(fired)
        return None if areas(boxes).sum() > 0.75 * fired.size else (boxes, scores, [CLASSLESS] * len(boxes))

    if skipped := write_detections(job, table["frame"], map(detect, table["t_us"].tolist()), [CLASSLESS]):
        job.notes.warn(f"Events fill the image in {skipped:,} samples, as when the camera moves. They stay unlabelled.")
