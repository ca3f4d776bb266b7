"""Compressed packets, with a bound on what a damaged one may grow to."""

import bz2
import sys
from typing import Any

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_MAX_PACKET_BYTES = 1 << 30
"""A packet that unpacks to more than this counts as damaged, so that it cannot fill the memory."""
_STEP_BYTES = 1 << 22
"""A packet is unpacked in steps of this size, between which that limit is checked."""
_DECOMPRESSORS: dict[str, Any] = {
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
    "bz2": bz2.BZ2Decompressor,
}


def decompress(data: bytes, method: str) -> bytes:
    """Unpacks lz4, zstd or bz2 data. It raises ValueError for damaged data or an unknown method."""
    if method in ("", "none"):
        return data
    if method not in _DECOMPRESSORS:
        raise ValueError(f"its compression, {method[:20]!r}, is unknown")

    decompressor = _DECOMPRESSORS[method]()
    try:
        parts = [decompressor.decompress(data, _STEP_BYTES)]
        while not decompressor.eof and len(parts) * _STEP_BYTES < _MAX_PACKET_BYTES:
            if decompressor.needs_input:
                raise ValueError("its compressed data ends early")
            parts.append(decompressor.decompress(b"", _STEP_BYTES))
    except (RuntimeError, OSError, zstd.ZstdError) as error:
        raise ValueError(f"it does not decompress: {error}") from None

    if not decompressor.eof:
        raise ValueError(f"it unpacks to over {_MAX_PACKET_BYTES >> 20} MB")
    return b"".join(parts)
