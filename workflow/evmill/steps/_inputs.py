"""Opens the outputs of earlier steps."""

from evmill.arrays import Array
from evmill.formats.calibration.calibration_file import read_calibration
from evmill.geometry.rig import Calibration
from evmill.steps.job import Job
from evmill.storage.event_store import EventStore
from evmill.storage.tables import read_table


def filtered_events(job: Job) -> EventStore:
    return EventStore(job.inputs["events"] / "events.h5", job.inputs["filter"] / "verdicts.h5")


def rig_side(job: Job) -> Calibration:
    """The rig's calibration of the side that the job works on."""
    rig = read_calibration(job.inputs["calibration"] / "calibration.yaml")
    return rig.right if job.params["side"] == "right" and rig.right else rig


def samples(job: Job) -> tuple[dict[str, Array], Calibration]:
    folder = job.inputs["samples"]
    return read_table(folder / "samples.parquet"), read_calibration(folder / "calibration.yaml")
