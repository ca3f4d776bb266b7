"""Frame times from files of events that were cut at the frames, as BS-ERGB's are."""

import numpy as np

from evmill.errors import EvmillError, Notes
from evmill.inputs.events.event_files import EventFile, common_options
from evmill.inputs.events.source import EventOptions
from evmill.inputs.text.file_times import TimedFiles, file_numbers
from evmill.inputs.text.timestamps import TimeList
from evmill.parts import Located, files_of


def timed_by_event_files(
    path: Located, names: list[str], events: Located, options: EventOptions, notes: Notes
) -> TimedFiles:
    """Each frame lies at the start of the file with its number, or else at the end of the file before."""
    files = files_of(events)
    by_number = dict(zip(file_numbers([file.name for file in files]).tolist(), files, strict=True))
    options = common_options(events, options, Notes())

    def time_us(number: int) -> int | None:
        if number in by_number and (first := next(iter(EventFile(by_number[number], options)), None)) is not None:
            return int(first.t.min())
        before = EventFile(by_number[number - 1], options) if number - 1 in by_number else ()
        return max((int(chunk.t.max()) for chunk in before), default=None)

    numbers = file_numbers(names)
    times_us = {row: t_us for row, number in enumerate(numbers.tolist()) if (t_us := time_us(number)) is not None}
    if len(times_us) <= len(names) / 2:
        raise EvmillError(
            f"{path}: only {len(times_us):,} of its {len(names):,} frames have a file of events with their number in "
            f"{events}, so `times: event_files` does not fit. Give `frames: {{timestamps: ...}}`."
        )
    notes.drop(path, len(names) - len(times_us), "frames", "no file of events gives the time")
    rows = numbers[list(times_us)] - numbers[0]
    by_row_us = np.zeros(rows[-1] + 1, np.int64)
    by_row_us[rows] = list(times_us.values())
    return TimedFiles([names[row] for row in times_us], rows, TimeList(by_row_us))
