"""Writes a grey event image as a PNG. Its three values and long blank runs let one fixed Huffman code serve all images.

A general compressor searches for what is known here: ISA-L takes nearly twice as long, for files a third larger. The
stream is one dynamic block of RFC 1951, in which a blank run is a blank pixel and a match at distance 1.
"""

import struct

import numpy as np
from isal import isal_zlib
from numba import njit
from numba.cpython.unsafe.numbers import trailing_zeros

from evmill.arrays import Array
from evmill.formats.frames.images import framed_png, sparse_png

_BLANK, _END, _LONGEST = 128, 256, 258
_CODE_LENGTHS = {_BLANK: 1, 0: 3, 255: 3} | dict.fromkeys(range(_END, 286), 7) | {269: 6, 285: 6}


def _number(value: int, width: int) -> str:
    """Bits in the order of the stream. Numbers start with their lowest bit, and Huffman codes with their highest."""
    return f"{value:0{width}b}"[::-1] if width else ""


def _canonical_codes() -> dict[int, str]:
    codes, code, before = {}, 0, 0
    for length, symbol in sorted((length, symbol) for symbol, length in _CODE_LENGTHS.items()):
        code <<= length - before
        codes[symbol], code, before = f"{code:0{length}b}", code + 1, length
    return codes


_CODES = _canonical_codes()


def _match(length: int) -> str:
    extra = max((length - 3).bit_length() - 3, 0) if length < _LONGEST else 0
    symbol = 257 + 4 * extra + (length - 3 >> extra) if length < _LONGEST else 285
    return _CODES[symbol] + _number((length - 3) % (1 << extra), extra) + "0"


def _blanks(count: int) -> str:
    plain = _CODES[_BLANK] * count
    return plain if count < 4 else min(plain, _CODES[_BLANK] + _match(count - 1), key=len)


def _opening() -> bytes:
    """zlib's header and the block's, filled to a whole byte by empty blocks in front."""
    lengths = [_CODE_LENGTHS.get(symbol, 0) for symbol in range(286)] + [1, 1]
    header = "1" + _number(2, 2) + _number(286 - 257, 5) + _number(2 - 1, 5) + _number(19 - 4, 4)
    header += _number(0, 3) * 3 + _number(4, 3) * 16 + "".join(f"{length:04b}" for length in lengths)
    while len(header) % 8:
        header = "0" + _number(1, 2) + "0" * 7 + header
    return b"\x78\x01" + int(header[::-1], 2).to_bytes(len(header) // 8, "little")


def _table(entries: list[str]) -> Array:
    """Each entry has its bits, and below them their number."""
    return np.array([int(bits[::-1] or "0", 2) << 8 | len(bits) for bits in entries], np.uint64)


_OPENING = _opening()
_SYMBOLS = _table([_CODES.get(symbol, "") for symbol in range(_END + 1)])
_RUNS = _table([_blanks(count) for count in range(_LONGEST + 2)])


def event_png(image: Array) -> bytes:
    """Of uint8 rows and columns. An image with other values than 0, 128 and 255 is left to `sparse_png`."""
    rows, columns = image.shape
    size = rows * (columns + 1)
    data = np.empty(size // 64 * 64 + 64, np.uint8)
    lines = data[:size].reshape(rows, -1)
    lines[:, 0], lines[:, 1:], data[size:] = 0, image, _BLANK
    data[size] = 0  # stands for the end
    stream = np.empty(size // 8 + 4, np.uint32)
    length = _deflate(data, data.view(np.uint64), size, _SYMBOLS, _RUNS, stream)
    if length < 0:
        return sparse_png(image)
    checksum = struct.pack(">I", isal_zlib.adler32(lines.data))
    return framed_png((columns, rows), 8, False, _OPENING + stream.view(np.uint8)[:length].tobytes() + checksum)


@njit(cache=True, nogil=True, inline="always")
def _put(entry: np.uint64, held: np.uint64, count: np.uint64) -> tuple[np.uint64, np.uint64]:
    return held | entry >> np.uint64(8) << count, count + (entry & np.uint64(255))


@njit(cache=True, nogil=True, inline="always")
def _flush(held: np.uint64, count: np.uint64, at: np.uint64, out: Array) -> tuple[np.uint64, np.uint64, np.uint64]:
    out[at] = held
    return held >> (count & np.uint64(32)), count & np.uint64(31), at + (count >> np.uint64(5))


@njit(cache=True, nogil=True)
def _deflate(data: Array, words: Array, size: int, symbols: Array, runs: Array, out: Array) -> int:
    """Returns the number of bytes, or -1 at a value that has no code."""
    high, low = np.uint64(0x8080808080808080), np.uint64(0x7F7F7F7F7F7F7F7F)
    gather, longest = np.uint64(0x0002040810204081), np.uint64(len(runs) - 1)
    held = count = at = done = np.uint64(0)
    for first in range(0, len(words), 8):
        marks = np.uint64(0)
        for k in range(8):
            word = words[np.uint64(first + k)] ^ high
            marks |= (((word & low) + low | word) & high) * gather >> np.uint64(56) << np.uint64(8 * k)
        while marks:
            place = np.uint64(8 * first) + trailing_zeros(marks)
            marks &= marks - np.uint64(1)
            while place - done > longest:
                held, count = _put(runs[longest], held, count)
                held, count, at = _flush(held, count, at, out)
                done += longest
            symbol = symbols[np.uint64(data[place] if place < np.uint64(size) else _END)]
            if not symbol:
                return -1
            held, count = _put(runs[place - done], held, count)
            held, count = _put(symbol, held, count)
            held, count, at = _flush(held, count, at, out)
            done = place + np.uint64(1)
    out[at] = held
    return int(4 * np.int64(at) + (np.int64(count) + 7) // 8)
