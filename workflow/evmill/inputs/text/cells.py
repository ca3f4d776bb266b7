"""Tells what one cell of a text table holds: a number, a date, a file's name, a word or nothing."""

import re

DATE = r"(?:\d{4}[-/]\d\d[-/]\d\d|\d\d\.\d\d\.\d{4})[ T]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?"
SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!)")
TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp", "utime", "datetime"}
"""A heading with one of these words names a time."""

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DATE = re.compile(DATE)
_FILE_NAME = re.compile(r".*\.(png|jpe?g|bmp|tiff?|pgm|ppm|webp|pcd|bin|ply|la[sz]|np[yz]|feather)", re.IGNORECASE)
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
    " ": re.compile(r"[-+]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?"),
    "'": re.compile(r"[-+]?[1-9]\d{0,2}('\d{3})+([.,]\d+)?"),
}
"""A number whose thousands are grouped, by the mark that groups them."""
_DIGITS_AND_MARKS = re.compile(r"[-+]?\d[\d.,' ]*")
_START_OF_NUMBER = re.compile(r"[-+\ufffd\0]*\.?\d")
_MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|n/?a|null|none|[-?\u2013\u2014]+", re.IGNORECASE)


def is_number(cell: str) -> bool:
    """Tells whether a cell is a number in digits, with a point and no thousands marks. `nan` and `inf` are none."""
    return _NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """Tells whether a cell is a date with a time of day."""
    return _DATE.fullmatch(cell) is not None


def is_file_name(cell: str) -> bool:
    """Tells whether a cell names the file of a frame or a sweep."""
    return _FILE_NAME.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Tells whether a cell is a number, a date or a file's name."""
    return is_number(cell) or is_date(cell) or is_file_name(cell)


def is_missing(cell: str) -> bool:
    """Tells whether a cell is blank, or holds what programs and people write in place of a value."""
    return bool(_MISSING.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell))


def resembles_value(cell: str) -> bool:
    """Tells whether a cell is a value, starts like a number, or stands in for a value. A blank cell does not."""
    if is_value(cell) or _START_OF_NUMBER.match(cell):
        return True
    return cell != "" and is_missing(cell)


def thousands_mark(cells: list[str]) -> str | None:
    """Gives the mark that groups thousands, if one cell proves it and none contradicts it.

    A cell proves it if it cannot be read as a decimal number, so `1.234` alone proves nothing.
    """
    for mark, pattern in _GROUPED.items():
        marked = [cell for cell in cells if mark in cell and _DIGITS_AND_MARKS.fullmatch(cell)]
        is_proven = any(not is_number(cell.replace(",", ".")) for cell in marked)
        if is_proven and all(map(pattern.fullmatch, marked)):
            return mark
    return None


def ungrouped(cell: str, mark: str) -> str:
    """Takes the thousands marks out of a number. Any other cell stays as it is."""
    return cell.replace(mark, "") if _GROUPED[mark].fullmatch(cell) else cell


def name_words(name: str) -> set[str]:
    """Gives the words of a column's name in lower case. An exposure time is a length, so it loses the word `time`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    words = set(re.findall(r"[a-z]+", spaced.lower()))
    if "exposure" in words:
        words.discard("time")
    return words


def is_image_size(cells: list[str]) -> bool:
    """Tells whether a line is two whole numbers, as the width and height that open the event files of E2VID."""
    return len(cells) == 2 and all(map(str.isdecimal, cells))
