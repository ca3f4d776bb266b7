"""Writes a grey event image as a PNG. Its three values and long blank runs let one fixed Huffman code serve all images.

A general compressor searches for what is known here: ISA-L takes nearly twice as long, for files a third larger. The
stream is one dynamic block of RFC 1951, in which a blank run is a blank pixel and a match at distance 1.
"""

import struct
from itertools import product

import numpy as np
from isal import isal_zlib
from numba import njit

from evmill.arrays import Array
from evmill.inputs.frames.images import framed_png, sparse_png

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


def _group_tables() -> tuple[Array, Array]:
    """For each group of eight pixels: the codes from its first event to its last, and the blanks before and after."""
    groups = ["".join(digits)[::-1] for digits in product("012", repeat=8)]
    codes = str.maketrans({"0": _CODES[_BLANK], "1": _CODES[0], "2": _CODES[255]})
    margins = [(8 - len(group.lstrip("0")), 8 - len(group.rstrip("0"))) for group in groups]
    return _table([group.strip("0").translate(codes) for group in groups]), np.array(margins, np.uint8)


_OPENING = _opening()
_CLOSING = _table([_CODES[_END]])
_RUNS = _table([_blanks(count) for count in range(_LONGEST + 2)])
_GROUPS, _MARGINS = _group_tables()


def event_png(image: Array) -> bytes:
    """Of uint8 rows and columns. An image with other values than 0, 128 and 255 is left to `sparse_png`."""
    rows, columns = image.shape
    size = rows * (columns + 1)
    data = np.empty(size // 8 * 8 + 8, np.uint8)
    lines = data[:size].reshape(rows, -1)
    lines[:, 0], lines[:, 1:], data[size:] = 0, image, _BLANK
    groups, stream = np.empty(len(data) // 8, np.uint16), np.empty(size // 8 + 4, np.uint32)
    if not _number_groups(data.view(np.uint64), groups):
        return sparse_png(image)
    places = np.empty(len(groups), np.uint32)
    length = _deflate(groups, places, size, _GROUPS, _MARGINS, _RUNS, _CLOSING, stream)
    checksum = struct.pack(">I", isal_zlib.adler32(lines.data))
    return framed_png((columns, rows), 8, False, b"".join([_OPENING, stream.view(np.uint8)[:length].data, checksum]))


@njit(cache=True, nogil=True)
def _number_groups(words: Array, groups: Array) -> bool:
    """A group's pixels are the digits of a number in base 3: blank, black or white. Returns whether all are those."""
    ones, others = np.uint64(0x0101010101010101), np.uint64(0)
    for i in range(len(words)):
        is_white, is_bright = words[i] & ones, words[i] >> np.uint64(7) & ones
        others |= words[i] ^ (is_white * np.uint64(255) | is_bright << np.uint64(7))
        digits = (is_bright ^ ones) + is_white + is_white
        digits = digits + np.uint64(3) * (digits >> np.uint64(8)) & np.uint64(0x00FF00FF00FF00FF)
        digits = digits + np.uint64(9) * (digits >> np.uint64(16)) & np.uint64(0x0000FFFF0000FFFF)
        groups[i] = digits + np.uint64(81) * (digits >> np.uint64(32))
    return not others


@njit(cache=True, nogil=True, inline="always")
def _put(entry: np.uint64, held: np.uint64, count: np.uint64) -> tuple[np.uint64, np.uint64]:
    return held | entry >> np.uint64(8) << count, count + (entry & np.uint64(255))


@njit(cache=True, nogil=True, inline="always")
def _flush(held: np.uint64, count: np.uint64, at: np.uint64, out: Array) -> tuple[np.uint64, np.uint64, np.uint64]:
    out[at] = held
    return held >> (count & np.uint64(32)), count & np.uint64(31), at + (count >> np.uint64(5))


@njit(cache=True, nogil=True)
def _deflate(
    groups: Array, places: Array, size: int, codes: Array, margins: Array, runs: Array, closing: Array, out: Array
) -> int:
    """Returns the number of bytes. It first lists the `places` of groups with events, since a branch would be slow."""
    longest, filled = np.uint64(len(runs) - 1), 0
    for i in range(len(groups)):
        places[np.uint64(filled)] = i
        filled += groups[i] != 0
    held = count = at = done = np.uint64(0)
    for i in range(filled + 1):
        if i < filled:
            group, start = groups[places[i]], np.uint64(8) * places[i]
            first, end, code = start + margins[group, 0], start + np.uint64(8) - margins[group, 1], codes[group]
        else:
            first, end, code = np.uint64(size), np.uint64(size), closing[0]
        while first - done > longest:
            held, count = _put(runs[longest], held, count)
            held, count, at = _flush(held, count, at, out)
            done += longest
        held, count = _put(runs[first - done], held, count)
        held, count, at = _flush(held, count, at, out)
        held, count = _put(code, held, count)
        held, count, at = _flush(held, count, at, out)
        done = end
    out[at] = held
    return int(4 * np.int64(at) + (np.int64(count) + 7) // 8)
