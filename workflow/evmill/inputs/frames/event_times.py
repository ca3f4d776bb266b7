"""Takes frame times from files of events that were cut at the frames, as BS-ERGB's are."""

from pathlib import Path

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
    """Times each image by the file of events with the same number. An image that no file times is dropped."""
    event_files = files_of(events)
    event_numbers = file_numbers([file.name for file in event_files])
    files_by_number = dict(zip(event_numbers.tolist(), event_files, strict=True))
    options = common_options(events, options, Notes())

    numbers = file_numbers(names)
    timed_indices = []
    times_us = []
    for index, number in enumerate(numbers.tolist()):
        t_us = _frame_time_us(number, files_by_number, options)
        if t_us is not None:
            timed_indices.append(index)
            times_us.append(t_us)

    if len(times_us) <= len(names) / 2:
        raise EvmillError(
            f"{path}: only {len(times_us):,} of its {len(names):,} frames have a file of events with their number in "
            f"{events}, so `times: event_files` does not fit. Give `frames: {{timestamps: ...}}`."
        )
    notes.drop(path, len(names) - len(times_us), "frames", "no file of events gives the time")

    rows = numbers[timed_indices] - numbers[0]
    times_by_row_us = np.zeros(rows[-1] + 1, np.int64)
    times_by_row_us[rows] = times_us
    timed_names = [names[index] for index in timed_indices]
    return TimedFiles(timed_names, rows, TimeList(times_by_row_us))


def _frame_time_us(number: int, files_by_number: dict[int, Path], options: EventOptions) -> int | None:
    """Gives the start of the events in the file with this number, or else the end of those in the file before."""
    if number in files_by_number:
        chunks = iter(EventFile(files_by_number[number], options))
        first_chunk = next(chunks, None)
        if first_chunk is not None:
            return int(first_chunk.t.min())

    if number - 1 not in files_by_number:
        return None
    file_before = EventFile(files_by_number[number - 1], options)
    return max((int(chunk.t.max()) for chunk in file_before), default=None)
