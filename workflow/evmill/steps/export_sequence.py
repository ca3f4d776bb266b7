"""One sequence's files in one export."""

from evmill.dataset.sequence import Sequence
from evmill.exports.view import Choice, View
from evmill.exports.writers import writer_of
from evmill.steps.job import Job


def run(job: Job) -> None:
    params = dict(job.params)
    sequence = Sequence(params.pop("sequence"), job.inputs, params.pop("tags"))
    view, writer = View(sequence, Choice(**params)), writer_of(params["format"])
    needs = [*getattr(writer, "NEEDS", ()), *["event_camera"] * (not view.is_possible)]
    if "left" in needs and view.side == "right":
        return
    if lacking := [need for need in needs if need != "left" and getattr(sequence.calibration, need) is None]:
        job.notes.warn(f"It has no {lacking[0].replace('_', ' ')}, so this export leaves it out.")
        return
    if params["images"] not in ("fused", view.image_kind):
        job.notes.warn(f"It has no {params['images']} images, so its {view.image_kind} images are exported.")
    if params["format"] not in ("dsec", "cosec") and not len(view.labelled):
        job.notes.remark("No frame is labelled, so this export holds none of them.")
    writer.write_sequence(view, job.out)
