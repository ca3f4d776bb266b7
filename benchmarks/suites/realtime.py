"""Depth and flow for 20 s of one camera at CoSEC's size and rate, beside the length of the recording."""

from evmill.simulation.recorder import Recorder
from evmill.simulation.rigs import Scenario, SimulatedRig
from measuring import job_usage, scratch, seconds, table
from support.project import Project

SECONDS, SIZE, FRAME_HZ = 20, (1200, 624), 30


class WithoutEvents(Recorder):
    """Depth and flow read none, and they take longest to simulate."""

    def _write_events(self, path, side):
        pass


def save_drive(folder, length_s):
    rig = SimulatedRig(Scenario(length_s, 5, drives=True, event_size=SIZE, frame_size=SIZE, frame_hz=FRAME_HZ, scale=1))
    WithoutEvents(rig, "shared", "evt3", False, lambda share: None).write_recording(folder, with_calibration=True)


def run():
    with scratch() as folder:
        project = Project.create(folder / "project", labels={"detector": "none"}, exports=[])
        save_drive(project.raw / "ride", SECONDS)
        whole_s = seconds(project.run, "evmill", "build")
        table(["Rule", "CPU s", "Peak MB"], [(rule, *used) for rule, used in job_usage(project).items()])
        project.set(lidar={"max_depth_m": 81})
        again_s = seconds(project.run, "evmill", "build")
        rows = [("Everything, from the raw files", whole_s), ("Depth and flow, after a change of setting", again_s)]
        table(["`evmill build`", "Seconds", "Share of the recording"], [(*row, row[1] / SECONDS) for row in rows])
        sequence = project.open().sequence("ride")
        print(f"\nThe grid is {sequence.calibration.grid_size}, and {sequence.info('depth')['density']:.1%} has depth.")
