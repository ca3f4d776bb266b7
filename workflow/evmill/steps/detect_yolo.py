"""An Ultralytics detector on the full-size frames."""

import numpy as np

from evmill.labels.yolo import Network
from evmill.steps._detections import write_detections
from evmill.steps._frames import frame_reader
from evmill.steps.job import Job


def run(job: Job) -> None:
    params, reader = job.params, frame_reader(job)
    network = Network(job.files["weights"], ("detect", "segment"), job.threads, params["device"], params["image_size"])
    frames = np.union1d(reader.frames.frame[:: params["stride"]], reader.frames.frame[-1:])
    write_detections(job, frames, network.detect(reader.read(frames), params["batch"]), network.names.values())
