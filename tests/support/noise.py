"""What the default filters do to each kind of simulated event."""

import numpy as np

from evmill.arrays import Events
from evmill.simulation import sensor
from evmill.simulation.rigs import Scenario, SimulatedRig
from support.recordings import verdicts_of


def removed_shares(seed, flicker_hz, night=True):
    rig = SimulatedRig(Scenario(1.0, seed, seed, night, event_size=(346, 260), scale=0.42, flicker_hz=flicker_hz))
    _, parts, causes = zip(*rig.events(), strict=True)
    is_removed, causes = verdicts_of(Events.join(parts), (346, 260)) > 0, np.concatenate(causes)
    kinds = {"object": sensor.SCENE, "flicker": sensor.FLICKER, "hot": sensor.HOT}
    return {name: float(is_removed[causes == kind].mean()) for name, kind in kinds.items() if (causes == kind).any()}
