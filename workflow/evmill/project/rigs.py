"""Which sequences each rig's calibration comes from. Once chosen they are pinned, so a new sequence changes nothing."""

from collections import defaultdict
from pathlib import Path

from evmill.config.params import Params
from evmill.config.pins import RIG_PINS, RigPin, read_pins, write_pin
from evmill.inputs.recordings.discovery import Recording
from evmill.layout import PARAMS


def states_calibration(recording: Recording) -> bool:
    return bool(recording.manifest.calibration.model_dump(exclude_defaults=True))


class Rigs:
    def __init__(self, recordings: list[Recording], params: Params) -> None:
        self.stated = {
            rig: (RIG_PINS / f"{rig}.yaml", pin.sequences) for rig, pin in read_pins(RIG_PINS, RigPin).items()
        }
        """By rig: the file that names its sequences, and those."""
        self.stated |= {rig: (PARAMS, names) for rig, names in params.calibration.rigs.items()}
        members: dict[str, list[Recording]] = defaultdict(list)
        for recording in recordings:
            members[recording.rig].append(recording)
        self.sources: dict[str, list[Recording]] = {}
        self.faults: dict[str, str] = {}
        self.new_pins: dict[str, list[str]] = {}
        for rig, group in members.items():
            where, names = self.stated.get(rig, (PARAMS, []))
            if not names:
                names = [max(group, key=states_calibration).name]
                if any(recording.manifest.rig for recording in group):
                    self.new_pins[rig] = names
            by_name = {recording.name: recording for recording in group}
            if missing := [name for name in names if name not in by_name]:
                self.faults[rig] = (
                    f"{where}: the rig {rig} is calibrated on {missing[0]}, which is no usable sequence of that rig. "
                    "Mend that sequence, or name another."
                )
            else:
                self.sources[rig] = [by_name[name] for name in names]

    def pin(self, rigs: set[str]) -> list[Path]:
        """Pins the choice for these rigs, which must be calibrated: a failed first choice should not stick."""
        new = {rig: names for rig, names in self.new_pins.items() if rig in rigs}
        return [write_pin(RIG_PINS, rig, RigPin(sequences=names)) for rig, names in new.items()]
