"""Samples a second from the PyTorch loader, beside plain decoding of the same images from files."""

import cv2
import numpy as np
import torch

from evmill.arrays import Events
from evmill.dataset.torch_dataset import SampleDataset, collate
from measuring import scratch, seconds, table
from support.clips import frame_files
from support.project import Project
from support.recordings import Recording

SIZE, FRAMES, BATCH, FIELDS = (640, 480), 600, 8, ("rgb", "event_image")


def run():
    with scratch() as folder:
        project = Project.create(
            folder / "project", exports=[], event_images={"windows_ms": []}, splits={"sequences": {"street": "train"}}
        )
        _save(project.raw / "street")
        project.run("evmill", "stage", "build")
        report(project.open(), folder)


def report(dataset, folder):
    cv2.setNumThreads(1)
    torch.set_num_threads(1)
    triplets, files = dataset.sequence("street").image_table("triplets"), []
    for row in range(len(triplets)):
        files.append([folder / f"{row}.{field}" for field in FIELDS])
        for field, path in zip(FIELDS, files[-1], strict=True):
            path.write_bytes(triplets.cell(row, field))
    sources = {
        "Plain files, `cv2.imread`": _PlainFiles(files),
        "`SampleDataset`": SampleDataset(dataset, "train", FIELDS, None),
        "`SampleDataset`, `size=(320, 240)`": SampleDataset(dataset, "train", FIELDS, None, size=(320, 240)),
    }
    rows = [(name, *(_rate(source, workers) for workers in (0, 2))) for name, source in sources.items()]
    table(["Samples a second", "0 workers", "2 workers", "Ratio"], [(*row, row[2] / row[1]) for row in rows])


class _PlainFiles(torch.utils.data.Dataset):
    def __init__(self, files):
        self._files = files

    def __len__(self):
        return len(self._files)

    def __getitem__(self, index):
        rgb, events = (cv2.imread(str(path), cv2.IMREAD_UNCHANGED) for path in self._files[index])
        rgb = np.ascontiguousarray(rgb[..., ::-1].transpose(2, 0, 1))
        return {"rgb": torch.from_numpy(rgb), "event_image": torch.from_numpy(events[None])}


def _rate(source, workers):
    """The best of three shuffled epochs."""
    loader = torch.utils.data.DataLoader(source, BATCH, shuffle=True, num_workers=workers, collate_fn=collate)
    return len(source) / min(seconds(lambda: sum(1 for _ in loader)) for _ in range(3))


def _save(folder):
    """Real frames, played over and over, with random events at 0.5 M a second."""
    frames = [cv2.imread(str(path)) for path in frame_files("TUD-Stadtmitte")]
    t_us, rng = 20_000 + 40_000 * np.arange(FRAMES), np.random.default_rng(0)
    t = np.sort(rng.integers(0, t_us[-1] + 20_000, 20_000 * FRAMES))
    events = Events.of(t, *(rng.integers(0, end, len(t)) for end in (*SIZE, 2)))
    Recording(events, SIZE, [frames[row % len(frames)] for row in range(FRAMES)], t_us, np.eye(3)).save(folder)
    (folder / "calibration.yaml").write_text(f"event_H_frame: {np.eye(3).tolist()}\n")
