"""A manifest's digests of a sequence's labels: one a sample, or in a long sequence one for each block of frames.

A block's digest is the sum of its samples' own, so small blocks can be joined to be compared with larger ones.
"""

import zlib
from collections import defaultdict
from typing import Any

from evmill.versioning.releases.manifests import expand, spans_of

UNLABELLED = "-"
_MOST_DIGESTS = 512
_MODULUS = 1 << 32

Described = dict[str, Any]


def packed_labels(frames: list[int], digests: list[str]) -> Described:
    """Gives the entries of a sequence's description that stand for its samples' digests."""
    if len(frames) <= _MOST_DIGESTS:
        return {"labels": " ".join(digests)}
    size = 1 << ((frames[-1] - frames[0]) // _MOST_DIGESTS).bit_length()
    by_frame = _by_frame(frames, digests)
    sums = _joined(by_frame, size)
    return {"labels": " ".join(f"{own:08x}" for own in sums.values()), "block": size, "labelled": spans_of([*by_frame])}


def label_changes(old: Described, new: Described) -> tuple[int, int]:
    """Counts the shared samples that are newly labelled, and those whose labels are edited.

    In a block that has changed, every sample that was labelled counts as edited.
    """
    size = max(side.get("block", 1) for side in (old, new))
    (before, old_sums), (after, new_sums) = _unpacked(old, size), _unpacked(new, size)
    shared = set(expand(old["frames"])) & set(expand(new["frames"]))
    edited = [frame for frame in shared & before if old_sums[frame // size] != new_sums.get(frame // size)]
    return len(shared & (after - before)), len(edited)


def _unpacked(described: Described, size: int) -> tuple[set[int], dict[int, int]]:
    """Gives the labelled frames, and the digest of each block of this size."""
    if "block" not in described:
        by_frame = _by_frame(expand(described["frames"]), described["labels"].split())
        return set(by_frame), _joined(by_frame, size)
    labelled, own_size = expand(described["labelled"]), described["block"]
    blocks = dict.fromkeys(frame // own_size for frame in labelled)
    sums = {block: int(digest, 16) for block, digest in zip(blocks, described["labels"].split(), strict=True)}
    return set(labelled), _joined(sums, size // own_size)


def _by_frame(frames: list[int], digests: list[str]) -> dict[int, int]:
    pairs = zip(frames, digests, strict=True)
    return {frame: zlib.crc32(f"{frame} {digest}".encode()) for frame, digest in pairs if digest != UNLABELLED}


def _joined(digests: dict[int, int], count: int) -> dict[int, int]:
    sums = defaultdict[int, int](int)
    for number, digest in digests.items():
        sums[number // count] = (sums[number // count] + digest) % _MODULUS
    return dict(sums)
