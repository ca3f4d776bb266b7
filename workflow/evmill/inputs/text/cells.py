"""What one cell of a text table holds."""

import re

DATE = r"(?:\d{4}[-/]\d\d[-/]\d\d|\d\d\.\d\d\.\d{4})[ T]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?"
SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!)")

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DATE = re.compile(DATE)
_FILE_NAME = re.compile(r".*\.(png|jpe?g|bmp|tiff?|pgm|ppm|webp|pcd|bin|ply|la[sz]|np[yz]|feather)", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([{decimal}]\d+)?")
    for mark, decimal in {",": ".", ".": ",", " ": ".,", "'": ".,"}.items()
}
_MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|n/?a|null|none|[-?\u2013\u2014]+", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_file_name(cell: str) -> bool:
    """Of a frame or a sweep."""
    return _FILE_NAME.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_file_name(cell)


def is_missing(cell: str) -> bool:
    """A blank, or what programs and people write in place of a value."""
    return bool(_MISSING.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell))


def resembles_value(cell: str) -> bool:
    """A value, or what is left of a spoilt one."""
    return is_value(cell) or bool(re.match(r"[-+\ufffd\0]*\.?\d", cell)) or (bool(cell) and is_missing(cell))


def thousands_mark(cells: list[str]) -> str | None:
    """The mark that groups thousands, if one cell proves it and none contradicts it. `1.234` alone proves nothing."""
    for mark, pattern in _GROUPED.items():
        marked = [cell for cell in cells if mark in cell and re.fullmatch(r"[-+]?\d[\d.,' ]*", cell)]
        is_proven = any(not is_number(cell.replace(",", ".")) for cell in marked)
        if is_proven and all(map(pattern.fullmatch, marked)):
            return mark
    return None


def ungrouped(cell: str, mark: str) -> str:
    return cell.replace(mark, "") if _GROUPED[mark].fullmatch(cell) else cell


def name_words(name: str) -> set[str]:
    """The words of a column's name, in lower case."""
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    return words - {"time"} if "exposure" in words else words
