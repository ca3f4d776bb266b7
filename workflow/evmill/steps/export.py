"""The files of an export that span sequences. Where the layout puts the split first, it also links theirs in."""

import os
import shutil
from pathlib import Path

from evmill.dataset.reader import Dataset, LocalStore
from evmill.engine.files import output_files
from evmill.exports.view import Choice
from evmill.exports.writers import writer_of
from evmill.steps.job import Job


def run(job: Job) -> None:
    for part in (folder for folder in job.inputs.values() if "export_parts" in folder.parts[:3]):
        for name in output_files(part, False):
            _link(part / name, job.out / name)
    if write_index := getattr(writer_of(job.params["format"]), "write_index", None):
        write_index(Dataset(LocalStore(job.inputs["dataset"].parent)), Choice(**job.params), job.out)


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        shutil.copyfile(source, target)
