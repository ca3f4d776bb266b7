"""Quick zlib streams, whose bytes depend on the data alone."""

from isal import isal_zlib

_OPENING_BYTES = 8
"""This many bytes go into a block of their own. They are too few to reach ISA-L's main loop."""


def deflated(data: memoryview) -> bytes:
    """Compresses data to a zlib stream, with the same bytes in every process.

    Where ISA-L's main loop begins a stream, it hashes the stream's address in place of the third byte, so its output
    can differ from one process to the next. So the first few bytes are flushed before that loop runs.
    """
    compressor = isal_zlib.compressobj(1)
    flat = data.cast("B")
    parts = [
        compressor.compress(flat[:_OPENING_BYTES]),
        compressor.flush(isal_zlib.Z_SYNC_FLUSH),
        compressor.compress(flat[_OPENING_BYTES:]),
        compressor.flush(),
    ]
    return b"".join(parts)
