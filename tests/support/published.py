"""One small released project, which the tests of reading, publishing and viewing share and never change."""

import json
from functools import cache

from support.project import Project, random_events, save_events
from support.tiny import save_tiny, square_at

HOSTILE = "</script><img src=x onerror=document.title='hacked'>"
DESCRIPTION = f"# Squares | *and* [more](http://example.org) {HOSTILE}\n\n1. A second paragraph."
RIDE = {"seconds": 0.3, "scene": "drive", "frame_hz": 10, "stereo": True, "step_ms": 20}


def save_labelled(folder, seed, label, frames=12, **manifest):
    """The tiny recording, with a box on its square in every frame but the last, which is labelled as empty."""
    recording = save_tiny(folder, seed, frames, labels="labels.json", **manifest)
    images = [{"id": row + 1, "file_name": f"{row}.jpg", "width": 192, "height": 128} for row in range(frames)]
    boxes = [
        {"id": row + 1, "image_id": row + 1, "category_id": 1, "track_id": 1, "bbox": [2 * int(left), 40, 24, 24]}
        for row, left in enumerate(square_at(recording.t_us[:-1]))
    ]
    coco = {"images": images, "annotations": boxes, "categories": [{"id": 1, "name": label}]}
    (folder / "labels.json").write_text(json.dumps(coco))
    return recording


def release(project, version, *flags):
    project.build()
    project.commit()
    project.run("evmill", "release", version, *flags)


def with_remote(root, **params):
    project = Project.create(root / "project", **params)
    (root / "storage").mkdir()
    project.run("dvc", "remote", "add", "--default", "storage", root / "storage")
    return project


def released_project(tmp_path_factory):
    return _released_in(tmp_path_factory.getbasetemp() / "published")


@cache
def _released_in(root):
    """`a` and `ride` are for training, `b` for validation, and `dark`, which has only events, for testing."""
    project = with_remote(
        root,
        dataset={"name": "Squares & co", "description": DESCRIPTION, "license": "CC BY 4.0", "creator": "A lab"},
        event_images={"windows_ms": [30]},
        representations=["voxel_grid", "polarity"],
        splits={"sequences": {"a": "train", "ride": "train", "b": "val", "dark": "test"}},
        exports=["yolo", "prophesee"],
        simulate={"ride": RIDE | {"event_size": [96, 72], "frame_size": [160, 100]}},
    )
    save_labelled(project.raw / "a", 0, "pedestrian", tags={"time": "day", "area": HOSTILE})
    imu = "".join(f"{t_us},0,0,9.8,0,0,0\n" for t_us in range(0, 480_000, 10_000))
    (project.raw / "a" / "imu.csv").write_text(f"t_us,ax,ay,az,gx,gy,gz\n{imu}")
    save_labelled(project.raw / "b", 1, "car", tags={"time": "night"})
    save_events(project.raw / "dark", random_events(2))
    release(project, "v1.0.0")
    return project
