"""Exports a dataset that has no project, such as a downloaded publication."""

from pathlib import Path

from evmill.dataset.reader import Dataset
from evmill.errors import EvmillError, Notes
from evmill.outputs.exports.index import Index
from evmill.outputs.exports.view import Choice, ExportView
from evmill.outputs.exports.writers import writer_of


def export_dataset(dataset: Dataset, choice: Choice, out: Path, notes: Notes) -> None:
    """Writes a format that has a folder for each sequence. Samples whose labels are withheld get their images alone."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise EvmillError(f"{out} is not empty. Give a new or empty folder.")

    writer = writer_of(choice.format)
    folders = {}
    for view in dataset.views():
        folder = out / "sequences" / view.name
        folder.mkdir(parents=True)
        folders[view.name] = folder

        view_notes = Notes()
        writer.write_sequence(ExportView(view, choice, view_notes), folder)
        for notice in view_notes.notices:
            notes.warn(f"{view.name}: {notice}")
    writer.write_index(Index(dataset.classes, dataset.splits, folders), out)
