"""Writes a grey event image as a PNG. Its three values and long blank runs let one fixed Huffman code serve all images.

A general compressor searches for what is known here: ISA-L takes nearly twice as long, for files a third larger. The
stream is one dynamic block of RFC 1951 (deflate), in which a blank run is a blank pixel and a match at distance 1.

The first half of this module builds tables of codes, with bits written as strings of "0" and "1" in the stream's
order. The second half looks an image's pixels up in those tables, eight at a time.
"""

import struct
from itertools import product

import numpy as np
from isal import isal_zlib
from numba import njit

from evmill.arrays import Array
from evmill.inputs.frames.images import framed_png, sparse_png

# An event image's three grey values. In deflate, a byte's symbol is its value.
_BLACK = 0
_BLANK = 128
_WHITE = 255

# Deflate's other symbols: the end of a block, and the lengths of matches.
_END_OF_BLOCK = 256
_SHORTEST_MATCH_SYMBOL = 257
_LONGEST_MATCH_SYMBOL = 285
_SYMBOL_COUNT = 286

_SHORTEST_MATCH = 3
"""Deflate has no match of fewer bytes."""
_LONGEST_MATCH = 258
"""Deflate has no match of more bytes."""

_CODE_LENGTHS = (
    {_BLANK: 1, _BLACK: 3, _WHITE: 3}
    | dict.fromkeys(range(_END_OF_BLOCK, _SYMBOL_COUNT), 7)
    | {269: 6, _LONGEST_MATCH_SYMBOL: 6}
)
"""The bits of each symbol's Huffman code. Two symbols have 6 in place of 7, which makes the code complete."""
_DISTANCE_1 = "0"
"""The code of the only distance in use."""
_ZLIB_HEADER = b"\x78\x01"


def _number_bits(value: int, width: int) -> str:
    """Gives a number's bits, lowest first. Huffman codes, unlike numbers, start with their highest bit."""
    return f"{value:0{width}b}"[::-1] if width else ""


def _canonical_codes() -> dict[int, str]:
    """Gives each symbol's Huffman code, which deflate derives from the lengths alone."""
    by_length = sorted((length, symbol) for symbol, length in _CODE_LENGTHS.items())
    codes = {}
    code = 0
    previous_length = 0
    for length, symbol in by_length:
        code <<= length - previous_length
        codes[symbol] = f"{code:0{length}b}"
        code += 1
        previous_length = length
    return codes


_CODES = _canonical_codes()


def _match_bits(length: int) -> str:
    """Gives the bits that repeat the previous byte `length` times: a symbol, its extra bits and the distance."""
    if length >= _LONGEST_MATCH:
        return _CODES[_LONGEST_MATCH_SYMBOL] + _DISTANCE_1

    # Each further extra bit is shared by four symbols.
    excess = length - _SHORTEST_MATCH
    extra_bits = max(excess.bit_length() - 3, 0)
    symbol = _SHORTEST_MATCH_SYMBOL + 4 * extra_bits + (excess >> extra_bits)
    remainder = excess % (1 << extra_bits)
    return _CODES[symbol] + _number_bits(remainder, extra_bits) + _DISTANCE_1


def _blank_run_bits(count: int) -> str:
    """Gives the shorter way to write `count` blank pixels: one by one, or as one pixel and a match."""
    one_by_one = _CODES[_BLANK] * count
    if count <= _SHORTEST_MATCH:
        return one_by_one
    with_match = _CODES[_BLANK] + _match_bits(count - 1)
    return min(one_by_one, with_match, key=len)


def _stream_header() -> bytes:
    """Gives zlib's header and the block's, filled to a whole byte by empty blocks in front."""
    symbol_lengths = [_CODE_LENGTHS.get(symbol, 0) for symbol in range(_SYMBOL_COUNT)]
    distance_lengths = [1, 1]

    header = "1"  # this is the last block
    header += _number_bits(2, 2)  # it brings its own Huffman code
    header += _number_bits(len(symbol_lengths) - 257, 5)  # HLIT
    header += _number_bits(len(distance_lengths) - 1, 5)  # HDIST
    header += _number_bits(19 - 4, 4)  # HCLEN: all 19 symbols for code lengths follow
    header += _number_bits(0, 3) * 3  # the three that repeat a length are not used
    header += _number_bits(4, 3) * 16  # the lengths from 0 to 15 take four bits each
    for length in symbol_lengths + distance_lengths:
        header += f"{length:04b}"

    empty_block = "0" + _number_bits(1, 2) + "0" * 7  # not the last, with the standard code, and ended at once
    while len(header) % 8:
        header = empty_block + header
    return _ZLIB_HEADER + int(header[::-1], 2).to_bytes(len(header) // 8, "little")


def _code_table(codes: list[str]) -> Array:
    """Packs each string of bits into a uint64. The lowest byte holds the number of bits, and the bits lie above it."""
    entries = []
    for bits in codes:
        value = int(bits[::-1] or "0", 2)
        entries.append((value << 8) | len(bits))
    return np.array(entries, np.uint64)


def _group_tables() -> tuple[Array, Array]:
    """Gives two tables with a row for each possible group of eight pixels, by its number from `_number_groups`.

    The first holds the codes from the group's first event to its last. The second counts the blanks before and after.
    """
    digit_codes = str.maketrans({"0": _CODES[_BLANK], "1": _CODES[_BLACK], "2": _CODES[_WHITE]})
    codes = []
    margins = []
    for digits in product("012", repeat=8):
        group = "".join(digits)[::-1]
        codes.append(group.strip("0").translate(digit_codes))
        blanks_before = 8 - len(group.lstrip("0"))
        blanks_after = 8 - len(group.rstrip("0"))
        margins.append((blanks_before, blanks_after))
    return _code_table(codes), np.array(margins, np.uint8)


_STREAM_HEADER = _stream_header()
_END_CODE = _code_table([_CODES[_END_OF_BLOCK]])
_RUN_CODES = _code_table([_blank_run_bits(count) for count in range(_LONGEST_MATCH + 2)])
"""The codes of blank runs by their length, up to one pixel and the longest match."""
_GROUP_CODES, _GROUP_MARGINS = _group_tables()


def event_png(image: Array) -> bytes:
    """Encodes a uint8 image of (rows, columns). One with other values than 0, 128 and 255 is left to `sparse_png`."""
    rows, columns = image.shape
    size = rows * (columns + 1)

    # Each row of a PNG starts with its filter, where 0 is none. Blanks fill the last group of eight bytes.
    data = np.empty(size // 8 * 8 + 8, np.uint8)
    lines = data[:size].reshape(rows, -1)
    lines[:, 0] = 0
    lines[:, 1:] = image
    data[size:] = _BLANK

    groups = np.empty(len(data) // 8, np.uint16)
    if not _number_groups(data.view(np.uint64), groups):
        return sparse_png(image)

    words = np.empty(size // 8 + 4, np.uint32)
    places = np.empty(len(groups), np.uint32)
    length = _deflate(groups, places, size, _GROUP_CODES, _GROUP_MARGINS, _RUN_CODES, _END_CODE, words)

    block = words.view(np.uint8)[:length]
    checksum = struct.pack(">I", isal_zlib.adler32(lines.data))
    stream = b"".join([_STREAM_HEADER, block.data, checksum])
    return framed_png((columns, rows), bits=8, is_colour=False, stream=stream)


@njit(cache=True, nogil=True)
def _number_groups(words: Array, groups: Array) -> bool:
    """Fills `groups` with a number for each uint64 of eight pixels, and tells whether all pixels have a known value.

    The pixels are the number's digits in base 3, lowest first: 0 for blank, 1 for black and 2 for white.
    """
    low_bits = np.uint64(0x0101010101010101)
    low_bytes = np.uint64(0x00FF00FF00FF00FF)
    low_pairs = np.uint64(0x0000FFFF0000FFFF)
    stray_bits = np.uint64(0)
    for i in range(len(words)):
        # Each of these holds one flag in each of its eight bytes.
        is_white = words[i] & low_bits
        is_bright = (words[i] >> np.uint64(7)) & low_bits
        is_black = is_bright ^ low_bits

        expected = (is_white * np.uint64(255)) | (is_bright << np.uint64(7))
        stray_bits |= words[i] ^ expected

        # Neighbouring digits are joined into twos, into fours, and then into all eight.
        digits = is_black + is_white + is_white
        twos = (digits + np.uint64(3) * (digits >> np.uint64(8))) & low_bytes
        fours = (twos + np.uint64(9) * (twos >> np.uint64(16))) & low_pairs
        groups[i] = fours + np.uint64(81) * (fours >> np.uint64(32))
    return not stray_bits


@njit(cache=True, nogil=True, inline="always")
def _append(entry: np.uint64, pending: np.uint64, count: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Adds an entry of a code table to the `count` bits that are `pending`, and gives both anew."""
    bits = entry >> np.uint64(8)
    length = entry & np.uint64(255)
    return pending | (bits << count), count + length


@njit(cache=True, nogil=True, inline="always")
def _flush(pending: np.uint64, count: np.uint64, at: np.uint64, out: Array) -> tuple[np.uint64, np.uint64, np.uint64]:
    """Writes the pending bits to word `at`, and moves on if they fill its 32. It gives the three numbers anew."""
    out[at] = pending
    written_bits = count & np.uint64(32)
    written_words = count >> np.uint64(5)
    return pending >> written_bits, count & np.uint64(31), at + written_words


@njit(cache=True, nogil=True)
def _deflate(
    groups: Array, places: Array, size: int, codes: Array, margins: Array, runs: Array, end_code: Array, out: Array
) -> int:
    """Writes the codes of `size` pixels to the uint32 words of `out`, and gives the number of bytes written."""
    # The groups with events are first listed in `places`, since a branch for each group would be slow.
    listed = 0
    for i in range(len(groups)):
        places[np.uint64(listed)] = i
        listed += groups[i] != 0

    longest_run = np.uint64(len(runs) - 1)
    pending = np.uint64(0)
    count = np.uint64(0)
    at = np.uint64(0)
    pixels_done = np.uint64(0)
    for i in range(listed + 1):
        if i < listed:
            group = groups[places[i]]
            start = np.uint64(8) * places[i]
            first = start + margins[group, 0]
            end = start + np.uint64(8) - margins[group, 1]
            code = codes[group]
        else:
            first = np.uint64(size)
            end = np.uint64(size)
            code = end_code[0]

        # The blanks up to the group's first event come first, and then the group.
        while first - pixels_done > longest_run:
            pending, count = _append(runs[longest_run], pending, count)
            pending, count, at = _flush(pending, count, at, out)
            pixels_done += longest_run
        pending, count = _append(runs[first - pixels_done], pending, count)
        pending, count, at = _flush(pending, count, at, out)
        pending, count = _append(code, pending, count)
        pending, count, at = _flush(pending, count, at, out)
        pixels_done = end

    out[at] = pending
    return int(4 * np.int64(at) + (np.int64(count) + 7) // 8)
