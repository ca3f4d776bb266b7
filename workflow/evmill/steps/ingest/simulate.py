"""Simulates a sequence, in the files that a real rig would leave."""

from typing import Self

from evmill.artifacts.sensors import Simulated
from evmill.config.simulation import Simulation
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.steps.scopes import Sequence


class SimulateSettings(StepSettings):
    """A sequence's entry under `simulate` in params.yaml."""

    simulation: Simulation

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        """Gives a sequence's settings, or None if it was recorded."""
        simulation = sequence.recording.simulation
        if simulation is None:
            return None
        # The rig's name changes nothing in the files, so it stays out of the key.
        return cls(simulation=simulation.model_copy(update={"rig": None}))


@step(Sequence, version=3, makes_sources=True)
def simulate(settings: SimulateSettings, out: Simulated, task: Task) -> None:
    """Writes a simulated recording, and the truth about its scene."""
    from evmill.simulation.recorder import Recorder
    from evmill.simulation.rigs import Scenario, SimulatedRig

    wanted = settings.simulation
    rig = SimulatedRig(Scenario.of(wanted))
    recorder = Recorder(rig, wanted.sync, wanted.encoding, wanted.stereo, task.progress)
    recorder.write_recording(out.recording.path, with_calibration=wanted.calibration == "file")
    recorder.write_truth(out.truth.path)
    task.notes.remark("This sequence is simulated.")
