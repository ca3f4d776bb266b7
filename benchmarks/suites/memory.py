"""Each job's peak memory and time, for 60 s and for 600 s of the papers' load. It needs 25 GB of disk."""

from load import save_load
from measuring import job_usage, scratch, table
from support.project import Project


def run():
    short, long = (_usage(length_s) for length_s in (60, 600))
    rows = [(rule, short[rule][1], long[rule][1], short[rule][0], long[rule][0]) for rule in short]
    table(["Rule", "MB, 60 s", "MB, 600 s", "CPU s, 60 s", "CPU s, 600 s"], rows)


def _usage(length_s):
    with scratch() as folder:
        project = Project.create(folder / "project", exports=[])
        save_load(project.raw / "load", length_s)
        project.run("evmill", "stage", "build")
        return job_usage(project)
