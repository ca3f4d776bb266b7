"""corrections/<sequence>.json: reviewed frames, in the raw pixels of the camera that they were reviewed on.

Raw pixels outlast a new calibration. One line a frame keeps the file's history readable.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from evmill.errors import EvmillError
from evmill.formats.boxes.box_files import read_json_text
from evmill.storage.json_files import FORMAT_VERSION, check_version

Reviewed = dict[int, dict[str, Any]]
"""By frame: its `view` (frame or event), and its `boxes`, each with track_id, label, box and moving."""


def read_corrections(path: Path) -> Reviewed:
    content = read_json_text(path)
    try:
        check_version(path, content["format_version"])
        frames = {int(frame): entry for frame, entry in content["frames"].items()}
        for frame, entry in frames.items():
            boxes = np.array([box["box"] for box in entry["boxes"]], np.float64).reshape(len(entry["boxes"]), 4)
            is_named = all(isinstance(box["label"], str) and isinstance(box["track_id"], int) for box in entry["boxes"])
            if entry["view"] not in ("frame", "event") or not is_named or not (boxes[:, 2:] > 0).all():
                raise ValueError(f"frame {frame} has a wrong view or box")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise EvmillError(f"{path} is damaged ({error}). Restore it from git, or import the review again.") from None
    return frames


def corrections_text(frames: Reviewed) -> str:
    lines = [f'"{frame}": {json.dumps(frames[frame], ensure_ascii=False)}' for frame in sorted(frames)]
    return f'{{"format_version": {FORMAT_VERSION}, "frames": {{\n' + ",\n".join(lines) + "\n}}\n"
