"""A manifest's digests of a sequence's labels: one a sample, or in a long sequence one for each block of frames.

A block's digest is the sum of its samples' own, so small blocks can be joined to be compared with larger ones.
"""

import zlib
from typing import Any

from evmill.versioning.releases.manifests import expand, spans_of

UNLABELLED = "-"
"""Stands in for the digest of a sample that is not labelled."""
_MOST_DIGESTS = 512
"""A sequence with more samples than this gets a digest for each block of frames, to keep the manifest small."""
_MODULUS = 1 << 32
"""The sums wrap around at 32 bits, the size of a CRC-32."""

Description = dict[str, Any]
"""One sequence's entry in a manifest."""


def packed_labels(frames: list[int], digests: list[str]) -> Description:
    """Gives the entries of a sequence's description that stand for its samples' digests. `frames` must rise."""
    if len(frames) <= _MOST_DIGESTS:
        return {"labels": " ".join(digests)}

    # A power of two, so that the blocks of any two releases nest.
    block_size = 1 << ((frames[-1] - frames[0]) // _MOST_DIGESTS).bit_length()
    checksums = _checksums_by_frame(frames, digests)
    sums = _summed_in_blocks(checksums, block_size)
    return {
        "labels": " ".join(f"{total:08x}" for total in sums.values()),
        "block": block_size,
        "labelled": spans_of(list(checksums)),
    }


def label_changes(old: Description, new: Description) -> tuple[int, int]:
    """Counts the shared samples that are newly labelled, and those whose labels are edited.

    In a block that has changed, every sample that was labelled counts as edited.
    """
    block_size = max(old.get("block", 1), new.get("block", 1))
    old_labelled, old_sums = _unpacked(old, block_size)
    new_labelled, new_sums = _unpacked(new, block_size)
    shared = set(expand(old["frames"])) & set(expand(new["frames"]))

    added = shared & (new_labelled - old_labelled)
    edited_count = 0
    for frame in shared & old_labelled:
        block = frame // block_size
        if old_sums[block] != new_sums.get(block):
            edited_count += 1
    return len(added), edited_count


def _unpacked(sequence: Description, block_size: int) -> tuple[set[int], dict[int, int]]:
    """Gives the labelled frames, and the digest of each block of `block_size` frames, by the block's number."""
    digests = sequence["labels"].split()
    if "block" not in sequence:
        checksums = _checksums_by_frame(expand(sequence["frames"]), digests)
        return set(checksums), _summed_in_blocks(checksums, block_size)

    labelled = expand(sequence["labelled"])
    stored_size = sequence["block"]
    blocks = dict.fromkeys(frame // stored_size for frame in labelled)
    sums = {block: int(digest, 16) for block, digest in zip(blocks, digests, strict=True)}
    return set(labelled), _summed_in_blocks(sums, block_size // stored_size)


def _checksums_by_frame(frames: list[int], digests: list[str]) -> dict[int, int]:
    """Gives each labelled frame a CRC-32 of its number and digest, so that labels which swap frames change a sum."""
    checksums = {}
    for frame, digest in zip(frames, digests, strict=True):
        if digest != UNLABELLED:
            checksums[frame] = zlib.crc32(f"{frame} {digest}".encode())
    return checksums


def _summed_in_blocks(checksums: dict[int, int], count: int) -> dict[int, int]:
    """Adds up the checksums of each `count` consecutive frames or blocks, and gives the sums by the block's number."""
    sums: dict[int, int] = {}
    for number, checksum in checksums.items():
        block = number // count
        sums[block] = (sums.get(block, 0) + checksum) % _MODULUS
    return sums
