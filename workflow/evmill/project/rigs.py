"""Which sequences each rig's calibration comes from. Once chosen they are pinned, so a new sequence changes nothing."""

from collections import defaultdict

from evmill.config.calibration import CalibrationParams
from evmill.config.params import Params
from evmill.config.schema import validated
from evmill.formats.text.yaml_file import read_mapping, write_mapping
from evmill.layout import PARAMS, RIGS
from evmill.recordings.discovery import Recording


def states_calibration(recording: Recording) -> bool:
    return bool(recording.manifest.calibration.model_dump(exclude_defaults=True))


class Rigs:
    def __init__(self, recordings: list[Recording], params: Params) -> None:
        pinned = validated(CalibrationParams, {"rigs": read_mapping(RIGS)}, RIGS).rigs if RIGS.exists() else {}
        members: dict[str, list[Recording]] = defaultdict(list)
        for recording in recordings:
            members[recording.rig].append(recording)
        self.sources: dict[str, list[Recording]] = {}
        self.faults: dict[str, str] = {}
        self.new_pins: dict[str, list[str]] = {}
        self._pinned = pinned
        for rig, group in members.items():
            names = params.calibration.rigs.get(rig) or pinned.get(rig)
            if names is None:
                names = [max(group, key=states_calibration).name]
                if any(recording.manifest.rig for recording in group):
                    self.new_pins[rig] = names
            by_name = {recording.name: recording for recording in group}
            if missing := [name for name in names if name not in by_name]:
                where = PARAMS if rig in params.calibration.rigs else RIGS
                self.faults[rig] = (
                    f"{where}: the rig {rig} is calibrated on {missing[0]}, which is no usable sequence of that rig. "
                    "Mend that sequence, or name another."
                )
            else:
                self.sources[rig] = [by_name[name] for name in names]

    def pin(self, rigs: set[str]) -> None:
        """Only rigs that were calibrated are pinned, so that a failed first choice does not stick."""
        if new := {rig: names for rig, names in self.new_pins.items() if rig in rigs}:
            write_mapping(RIGS, self._pinned | new, "The sequences that calibrate each rig. Commit it; edit it freely.")
