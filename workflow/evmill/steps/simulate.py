"""Simulates a sequence. `recording/` is what a real rig would leave; `truth/` is for scoring, and no step reads it."""

from evmill.simulation.recorder import Recorder
from evmill.simulation.rigs import Scenario, SimulatedRig
from evmill.steps.job import Job


def run(job: Job) -> None:
    params = job.params
    event_size, frame_size = tuple(params["event_size"]), tuple(params["frame_size"])
    scenario = Scenario(
        seconds=params["seconds"],
        seed=params["seed"],
        night=params["time"] == "night",
        quiet=params["traffic"] == "light",
        event_size=event_size,
        frame_size=frame_size,
        scale=1.1 * event_size[0] / frame_size[0],
        drives=params["scene"] == "drive",
        frame_hz=params["frame_hz"],
        step_us=round(params["step_ms"] * 1000),
    )
    recorder = Recorder(SimulatedRig(scenario), params["sync"], params["encoding"], params["stereo"], job.progress)
    recorder.write_recording(job.out / "recording", with_calibration=params["calibration"] == "file")
    recorder.write_truth(job.out / "truth")
    job.notes.remark("This sequence is simulated.")
