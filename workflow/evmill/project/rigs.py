"""Which sequences each rig's calibration comes from. Once chosen they are pinned, so a new sequence changes nothing."""

from collections import defaultdict
from pathlib import Path

from evmill.config.calibration import CalibrationParams
from evmill.config.params import Params
from evmill.config.pins import RIG_PINS, RigPin, read_pins, write_pin
from evmill.config.schema import validated
from evmill.config.yaml_file import read_mapping, write_mapping
from evmill.inputs.recordings.discovery import Recording
from evmill.layout import PARAMS, RIGS


def states_calibration(recording: Recording) -> bool:
    return bool(recording.manifest.calibration.model_dump(exclude_defaults=True))


def read_listed_rigs() -> dict[str, list[str]]:
    """rigs.yaml holds all pins of an unmigrated project. Where there is one, it wins."""
    return validated(CalibrationParams, {"rigs": read_mapping(RIGS)}, RIGS).rigs if RIGS.exists() else {}


class Rigs:
    def __init__(self, recordings: list[Recording], params: Params) -> None:
        self._listed = read_listed_rigs()
        self.stated = {
            rig: (RIG_PINS / f"{rig}.yaml", pin.sequences) for rig, pin in read_pins(RIG_PINS, RigPin).items()
        }
        """By rig: the file that names its sequences, and those."""
        self.stated |= {rig: (RIGS, names) for rig, names in self._listed.items()}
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

    def pin(self, rigs: set[str], is_migrated: bool) -> list[Path]:
        """Only rigs that were calibrated are pinned, so that a failed first choice does not stick."""
        new = {rig: names for rig, names in self.new_pins.items() if rig in rigs}
        if is_migrated:
            return [write_pin(RIG_PINS, rig, RigPin(sequences=names)) for rig, names in new.items()]
        if new:
            write_mapping(RIGS, self._listed | new, "The sequences that calibrate each rig. Commit it; edit it freely.")
        return []
