"""Reads the boxes that people submit against a dataset, and refuses them with a list of faults unless they are whole.

The files name their samples as evmill's exports do: images as `<sequence>_<frame>`, and videos by their runs.
"""

from pathlib import Path

from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.class_tables import LIST_NAMES
from evmill.inputs.boxes.companion import SUFFIX
from evmill.inputs.boxes.yolo import files_below
from evmill.outputs.evaluation.scored_samples import ScoredSamples, Submission
from evmill.outputs.evaluation.submitted_images import read_coco_results, read_ultralytics_labels
from evmill.outputs.evaluation.submitted_videos import PROPHESEE_ENDING, read_mot_tracks, read_prophesee_arrays
from evmill.outputs.view_names import sequence_of


def read_submission(scored: ScoredSamples, path: Path, notes: Notes) -> Submission | None:
    """Reads a submission in any of its formats.

    It gives None for labels that do not name the dataset's samples, such as a file of one sequence.
    """
    if not path.exists():
        raise EvmillError(f"{path} does not exist.")
    submission = _read_any_format(scored, path, notes)
    scored.refuse_if_faulty(path)
    return submission


def _read_any_format(scored: ScoredSamples, path: Path, notes: Notes) -> Submission | None:
    """Tells the format by the files' names, and calls its reader."""
    if path.suffix.lower() == ".json" and path.is_file():
        return read_coco_results(scored, path)

    files = files_below(path, (".txt", ".npy", SUFFIX)) if path.is_dir() else [path]
    if arrays := [file for file in files if file.name.endswith(PROPHESEE_ENDING)]:
        return read_prophesee_arrays(scored, arrays)

    texts = [file for file in files if file.suffix.lower() == ".txt" and file.name not in LIST_NAMES]
    names_a_run = any(sequence_of(file.stem) in scored.views for file in texts)
    if path.is_dir() and scored.only_split and names_a_run:
        return read_mot_tracks(scored, texts)

    names_an_image = any(file.stem.rpartition("_")[0] in scored.views for file in texts)
    if names_an_image:
        return read_ultralytics_labels(scored, path, texts, notes)
    return None
