"""How evmill speaks up: errors that the user can mend, and notes on what was repaired, dropped or guessed."""

from dataclasses import dataclass, field


class EvmillError(Exception):
    """A fault in the user's files or settings. The message names the place and the mend."""


class EvmillWarning(UserWarning):
    """A result that is usable, but rests on a repair or a guess."""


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
