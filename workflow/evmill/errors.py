"""How evmill speaks up: errors that the user can mend, and notes on what was repaired, dropped or guessed."""

import errno
from dataclasses import dataclass, field

DISK_FULL = "The disk is full. Free some space and try again; finished jobs are kept."


class EvmillError(Exception):
    """A fault in the user's files or settings. The message names the place and the mend."""


class EvmillWarning(UserWarning):
    """A result that is usable, but rests on a repair or a guess."""


def is_disk_full(fault: BaseException | str) -> bool:
    """HDF5, SQLite and child processes say so only in words."""
    signs = ("No space left", "Disk quota exceeded", "disk is full")
    return getattr(fault, "errno", None) in (errno.ENOSPC, errno.EDQUOT) or any(sign in str(fault) for sign in signs)


@dataclass
class Notes:
    """What a job has to say. Warnings reach the terminal and the report; remarks only the report."""

    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def remark(self, message: str) -> None:
        if message not in self.remarks:
            self.remarks.append(message)
