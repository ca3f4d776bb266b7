"""Opens a sequence's raw frames, as the frames step listed them."""

from evmill.formats.frames.frame_files import FrameList, FrameOptions, FrameReader
from evmill.steps.job import Job
from evmill.storage.json_files import read_json
from evmill.storage.tables import read_table


def frame_reader(job: Job) -> FrameReader:
    info, table = read_json(job.inputs["frames"] / "info.json"), read_table(job.inputs["frames"] / "frames.parquet")
    frames = FrameList(table["frame"], table["t_us"], table["exposure_us"], list(table["file"]))
    options = FrameOptions(stream=info["stream"], bit_depth=info["bit_depth"])
    return FrameReader(job.files["frames"], options, frames, tuple(info["size"]))


def halvings_for(reader: FrameReader, longest_side: int) -> int:
    """How often a frame can be halved while decoding and still be this large."""
    assert reader.size is not None
    return min(max(max(reader.size) // longest_side, 1).bit_length() - 1, 3)
