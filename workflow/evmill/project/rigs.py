"""Chooses the sequences that each rig is calibrated on.

A choice is pinned: it is written to a file of the project, so that adding a sequence changes no calibration.
"""

from collections import defaultdict
from pathlib import Path

from evmill.config.params import Params
from evmill.config.pins import RIG_PINS, RigPin, read_pins, write_pin
from evmill.inputs.recordings.discovery import Recording
from evmill.layout import PARAMS


def states_calibration(recording: Recording) -> bool:
    """Tells whether a sequence's settings say anything about its calibration."""
    stated = recording.manifest.calibration.model_dump(exclude_defaults=True)
    return bool(stated)


class Rigs:
    """Holds the sequences that each rig is calibrated on. All of its dictionaries are keyed by the rig's name."""

    def __init__(self, recordings: list[Recording], params: Params) -> None:
        self.stated = _stated_sequences(params)
        """The file that names a rig's sequences, and their names, for the rigs that have such a file."""
        self.sources: dict[str, list[Recording]] = {}
        """The sequences that each rig is calibrated on."""
        self.faults: dict[str, str] = {}
        """The error message for each rig that is to be calibrated on a sequence which it does not have."""
        self._unpinned: dict[str, list[str]] = {}
        """The names of the sequences that have been chosen just now, for `pin` to write."""

        members: dict[str, list[Recording]] = defaultdict(list)
        for recording in recordings:
            members[recording.rig].append(recording)
        for rig, rig_members in members.items():
            self._choose_sources(rig, rig_members)

    def pin(self, rigs: set[str]) -> list[Path]:
        """Pins the new choices for these rigs, and lists the files that it wrote.

        The rigs must have been calibrated, so that a first choice which failed does not stick.
        """
        written = []
        for rig, names in self._unpinned.items():
            if rig in rigs:
                written.append(write_pin(RIG_PINS, rig, RigPin(sequences=names)))
        return written

    def _choose_sources(self, rig: str, members: list[Recording]) -> None:
        """Enters a rig into `sources`, or into `faults` if a sequence that is stated for it is not among its members.

        With none stated, it takes the first member that states a calibration, or else the first of all.
        """
        file, names = self.stated.get(rig, (PARAMS, []))
        if not names:
            chosen = max(members, key=states_calibration)
            names = [chosen.name]
            is_named_by_user = any(member.manifest.rig for member in members)
            if is_named_by_user:
                self._unpinned[rig] = names

        by_name = {member.name: member for member in members}
        for name in names:
            if name not in by_name:
                self.faults[rig] = (
                    f"{file}: the rig {rig} is calibrated on {name}, which is no usable sequence of that rig. "
                    "Mend that sequence, or name another."
                )
                return
        self.sources[rig] = [by_name[name] for name in names]


def _stated_sequences(params: Params) -> dict[str, tuple[Path, list[str]]]:
    """Gives the file that names each rig's sequences, and their names. params.yaml overrides a pin."""
    stated = {}
    for rig, pin in read_pins(RIG_PINS, RigPin).items():
        stated[rig] = (RIG_PINS / f"{rig}.yaml", pin.sequences)
    for rig, names in params.calibration.rigs.items():
        stated[rig] = (PARAMS, names)
    return stated
