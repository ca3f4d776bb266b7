"""Compressed packets, with a bound on what a damaged one may grow to."""

import bz2
import sys
from typing import Any

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_PACKET_BYTES = 1 << 30
_DECOMPRESSORS: dict[str, Any] = {
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
    "bz2": bz2.BZ2Decompressor,
}
_STEP_BYTES = 1 << 22


def decompress(data: bytes, method: str) -> bytes:
    """Raises ValueError for damaged data or an unknown method."""
    if method in ("", "none"):
        return data
    if method not in _DECOMPRESSORS:
        raise ValueError(f"its compression, {method[:20]!r}, is unknown")
    decompressor, parts = _DECOMPRESSORS[method](), list[bytes]()
    try:
        while not decompressor.eof and len(parts) * _STEP_BYTES < MAX_PACKET_BYTES:
            if parts and decompressor.needs_input:
                raise ValueError("its compressed data ends early")
            parts.append(decompressor.decompress(b"" if parts else data, _STEP_BYTES))
    except (RuntimeError, OSError, zstd.ZstdError) as error:
        raise ValueError(f"it does not decompress: {error}") from None
    if not decompressor.eof:
        raise ValueError(f"it unpacks to over {MAX_PACKET_BYTES >> 20} MB")
    return b"".join(parts)
