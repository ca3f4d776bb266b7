"""An Ultralytics detector on the samples' event images."""

import cv2

from evmill.formats.frames.images import decode
from evmill.labels.yolo import Network
from evmill.steps._detections import write_detections
from evmill.steps.job import Job
from evmill.storage.tables import ImageTable, read_table


def run(job: Job) -> None:
    params, frames = job.params, read_table(job.inputs["samples"] / "samples.parquet")["frame"]
    network = Network(job.files["weights"], ("detect", "segment"), job.threads, params["device"], params["image_size"])
    stored = ImageTable(job.inputs["triplets"] / "triplets.parquet").cells("event_image")
    pictures = (cv2.cvtColor(decode(data), cv2.COLOR_GRAY2BGR) for data in stored)
    write_detections(job, frames, network.detect(pictures, params["batch"]), network.names.values())
