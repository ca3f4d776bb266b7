"""Finds out which images of a truth and a result are the same, when each side names or counts them in its own way."""

from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.records import ImageKey, frame_in_name
from evmill.outputs.evaluation.sides import ScoredSequence
from evmill.parts import natural_order

FrameNumbers = dict[ImageKey, int]
"""A number for each image of one side, which sorts in time and which the same image has on the other side too."""

_FORMATS_WITH_NUMBER_KEYS = ("mot", "npy", "project")


def common_frames(truth: ScoredSequence, result: ScoredSequence, notes: Notes) -> tuple[FrameNumbers, FrameNumbers]:
    """Numbers the truth's and the result's images alike: by their instants, or else their names, or their numbers."""
    if truth.format == result.format and truth.format in _FORMATS_WITH_NUMBER_KEYS:
        # A MOT file's frame 1 has the key 0.
        if truth.format == "mot" and -1 in result.images and -1 not in truth.images:
            notes.warn("The result has a frame 0, and the truth has none. MOT files count frames from 1.")
        return _by_key(truth), _by_key(result)

    true_instants = _by_instant(truth)
    result_instants = _by_instant(result)
    if set(true_instants.values()) & set(result_instants.values()):
        return true_instants, result_instants

    true_names = {image.name for image in truth.images.values()}
    result_names = {image.name for image in result.images.values()}
    names = true_names | result_names
    if None not in names and true_names & result_names:
        # `natural_order` takes file names, so each name gets a suffix.
        ordered = natural_order([f"{name}.x" for name in names])
        ranks = {name.removesuffix(".x"): rank for rank, name in enumerate(ordered)}
        return _by_name(truth, ranks), _by_name(result, ranks)

    return _by_number(truth, result, notes), _by_number(result, truth, notes)


def _by_key(side: ScoredSequence) -> FrameNumbers:
    return {key: int(key) for key in side.images}


def _by_name(side: ScoredSequence, ranks: dict[str, int]) -> FrameNumbers:
    return {key: ranks[str(image.name)] for key, image in side.images.items()}


def _by_instant(side: ScoredSequence) -> FrameNumbers:
    """Gives each image's instant in microseconds, or nothing unless all have one."""
    times_us = {key: image.t_us for key, image in side.images.items() if image.t_us is not None}
    if len(times_us) == len(side.images):
        return times_us
    return _by_key(side) if side.format == "npy" else {}


def _by_number(side: ScoredSequence, other: ScoredSequence, notes: Notes) -> FrameNumbers:
    """Gives each image's frame from 0, by the number that its file gives it or that its name ends in."""
    numbers = {}
    for key, image in side.images.items():
        number = frame_in_name(image.name or "") if image.number is None else image.number
        if number is None:
            raise EvmillError(f"{image.place}: the two sides have no image in common. Do they name or time them alike?")
        numbers[key] = number
    if len(set(numbers.values())) < len(numbers):
        raise EvmillError(f"{image.place}: several images end in one number, and the other side lacks their names.")

    first = _first_number(side, other, numbers, notes)
    return {key: number - first for key, number in numbers.items()}


def _first_number(side: ScoredSequence, other: ScoredSequence, numbers: FrameNumbers, notes: Notes) -> int:
    """Gives the number that a side has for the recording's first frame, and warns where that is a guess."""
    if not side.file or not numbers or 0 in numbers.values():
        return 0
    if side.file.first_number is not None:
        return side.file.first_number
    if other.format not in ("mot", "project"):
        return 0

    is_evmills_file = bool(side.file.view)
    first = 1 if other.format == "mot" and not is_evmills_file else 0
    notes.warn(f"{side.file.path} does not say how it counts frames, so they are counted from {first}.")
    return first
