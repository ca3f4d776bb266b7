"""Quick zlib streams, whose bytes depend on the data alone."""

from isal import isal_zlib

_OPENING_BYTES = 8


def deflated(data: memoryview) -> bytes:
    """The first bytes go in a block of their own.

    Where ISA-L's main loop begins a stream, it hashes the stream's address in place of the third byte, so its output
    can differ from one process to the next. A few bytes that are flushed never reach that loop.
    """
    stream, flat = isal_zlib.compressobj(1), data.cast("B")
    opening = stream.compress(flat[:_OPENING_BYTES]) + stream.flush(isal_zlib.Z_SYNC_FLUSH)
    return b"".join([opening, stream.compress(flat[_OPENING_BYTES:]), stream.flush()])
