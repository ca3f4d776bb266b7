"""Every command and every call of the reading API, on a short and on a long recording of the papers' load."""

import shutil

import evmill
from load import save_load
from measuring import scratch, seconds, table
from support.project import Project
from support.shared import real

LENGTHS_S = (4, 40)
NAME = "street"
DATASET = {"name": "Street", "license": "CC-BY-4.0"}


def run():
    columns = []
    for length_s in LENGTHS_S:
        with scratch() as folder:
            save_load(folder / NAME, length_s)
            project = Project.create(folder / "project", dataset=DATASET, labels={"weights": "weights.pt"})
            shutil.copyfile(real("weights/yolov8n-coco.pt"), project.root / "weights.pt")
            columns.append(_commands(project, folder) | _calls(project, folder / NAME))
    short, long = columns
    header = ["Seconds", *(f"{length_s} s recorded" for length_s in LENGTHS_S)]
    table(header, [(title, short[title], long[title]) for title in short])


def _commands(project, folder):
    times_s = {}

    def timed(title, *arguments, within=project):
        times_s[title] = seconds(within.run, "evmill", *arguments)

    project.run("dvc", "remote", "add", "--default", "storage", folder / "storage")
    timed("`--help`", "--help")
    timed("`inspect`", "inspect", folder / NAME)
    timed("`add`", "add", folder / NAME)
    timed("`build`", "build")
    timed("`build`, with nothing to do", "build")
    timed("`status`", "status")
    timed("`view --save`, as MP4", "view", NAME, "--save", folder / "film.mp4")
    timed("`figures`", "figures", folder / "figures")
    timed("`export`, as COCO", "export", ".", folder / "coco", "--format", "coco")
    timed("`evaluate boxes`", "evaluate", "boxes", ".", ".")
    timed("`evaluate tracks`", "evaluate", "tracks", ".", ".")
    project.commit()
    timed("`push`", "push")
    timed("`release`", "release", "v1.0.0")
    timed("`verify`", "verify", "v1.0.0")
    timed("`diff`", "diff", "v1.0.0")
    timed("`publish`, for Hugging Face", "publish", "v1.0.0", folder / "hub", "--as", "huggingface")
    timed("`publish`, as archives", "publish", "v1.0.0", folder / "archives", "--as", "archives")
    timed("`get`", "get", project.root, folder / "got", "--rev", "v1.0.0")
    timed("`pull`, in a new clone", "pull", NAME, within=project.clone(folder / "clone"))
    timed("`gc`", "gc")
    timed("`review export`", "review", "export", NAME, folder / "review")
    timed("`review import`", "review", "import", NAME, folder / "review" / "coco.json")
    return times_s


def _calls(project, recording):
    times_s = {"`open_dataset`": seconds(evmill.open_dataset, project.root)}
    sequence = project.open().sequence(NAME)
    calls = {
        "`sequence.boxes`": lambda: sequence.boxes,
        "One sample's triplet and boxes": lambda: _read(sequence[len(sequence) // 2]),
        "All samples": lambda: [_read(sample) for sample in sequence],
        "`events`, 100 slices of 10 ms": lambda: [sequence.events(t, t + 10_000) for t in range(0, 3_000_000, 30_000)],
        "`windows(20)`, all images": lambda: [image.shape for image in sequence.windows(20)],
        "`read_events`, the raw file": lambda: [len(chunk) for chunk in evmill.read_events(recording / "events.raw")],
    }
    return times_s | {title: seconds(call) for title, call in calls.items()}


def _read(sample):
    return sample.rgb.shape, sample.event_image.shape, sample.fused.shape, len(sample.boxes)
