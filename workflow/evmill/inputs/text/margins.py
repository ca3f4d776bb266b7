"""Tells the lines above and below a text table's rows apart: headers, titles, totals and damaged rows."""

import re
from dataclasses import dataclass

from evmill.decoding import last_lines
from evmill.inputs.text.cells import SPREADSHEET_ERROR, TIME_WORDS, is_number, is_value, name_words, resembles_value
from evmill.inputs.text.table_layout import TableLayout
from evmill.parts import Located

_TOTALS = re.compile(
    r"\W*((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min(imum)?|max(imum)?|std|count)\b", re.I
)
_UNIT = re.compile(r"[\[(].*[\])]|[-1]?|[nuµμm]?s(ec)?|[mc]?m|m?g|px|rad|deg|°C?|\S+/\S+")
"""A cell in a line of units: anything in brackets, a mark for no unit, a common unit, or a ratio such as m/s."""


@dataclass(frozen=True)
class TableHeader:
    """The headings of a table's columns, and where they stand."""

    line_indexes: tuple[int, ...] = ()
    """The line of the names, and that of the units if there is one. It is empty for a table without a header."""
    names: tuple[str, ...] | None = None

    def lies_below(self, index: int) -> bool:
        """Tells whether there is a header, and it comes after the line with this index."""
        return bool(self.line_indexes) and index < self.line_indexes[0]


def find_header(layout: TableLayout, above: list[str]) -> TableHeader:
    """Finds the header among the lines above the first sound row. A line of units below the names joins them."""
    names_by_index = {}
    for index, line in enumerate(above):
        if names := _names_in(layout, line):
            names_by_index[index] = names
    if not names_by_index:
        return TableHeader()

    chosen = _likeliest_header(layout, above, names_by_index)
    # The chosen line may itself be the units, below the names.
    for index in (chosen - 1, chosen):
        if index not in names_by_index or index + 1 == len(above):
            continue
        units = layout.all_cells(above[index + 1])
        if _are_units(units, layout.width):
            return TableHeader((index, index + 1), _with_units(names_by_index[index], units))
    return TableHeader((chosen,), names_by_index[chosen])


def is_damaged_row(cells: list[str], index: int, width: int, header: TableHeader) -> bool:
    """Tells whether the line with this index, above the first sound row, was meant for a row and is no title."""
    if index in header.line_indexes or header.lies_below(index):
        return False

    value_count = sum(map(resembles_value, cells))
    if header.line_indexes and cells:
        return value_count > 0 or len(cells) == width
    if len(cells) == 1 and width > 1 and not is_number(cells[0]):
        return False
    if len(cells) == width:
        return value_count >= width / 2
    return value_count > len(cells) / 2


def find_footer(path: Located, layout: TableLayout) -> tuple[str, ...]:
    """Gives the totals, remarks and ruled lines that close a table, from the last one up."""
    footer = []
    for line in reversed(last_lines(path)):
        cells = layout.cells(line)
        if not cells:
            continue
        if not (_TOTALS.match(line) or _is_remark(line, cells, layout.width) or _is_ruled_line(line)):
            break
        footer.append(line.strip())
    return tuple(footer)


def _names_in(layout: TableLayout, line: str) -> tuple[str, ...] | None:
    """Gives a line's cells if it has a name for each column. The line may be a comment, or have its own delimiter."""
    if SPREADSHEET_ERROR.match(line):
        return None

    line = line.strip("\r\n").lstrip("#% ")
    # A unit in brackets is joined to its name, and the blanks inside square brackets must not part it either.
    line = re.sub(r"(?<=[^\s,;|]) +(?=[\[(])", "_", line)
    with_whole_units = re.sub(r"\[[^\]]*\]", lambda unit: unit[0].replace(" ", "_"), line)

    splittings = [
        layout.cells(line),
        TableLayout(",").cells(line),
        TableLayout(None).cells(with_whole_units),
        [line.strip()],
    ]
    for cells in splittings:
        if len(cells) == layout.width and _are_names(cells):
            return tuple(cell.strip(",") for cell in cells)
    return None


def _are_names(cells: list[str]) -> bool:
    """Tells whether cells are not all blank, none is a value, and fewer than half resemble one."""
    if not any(cells) or any(map(is_value, cells)):
        return False
    return sum(map(resembles_value, cells)) < len(cells) / 2


def _likeliest_header(layout: TableLayout, above: list[str], names_by_index: dict[int, tuple[str, ...]]) -> int:
    """Chooses among the lines that have a name for each column: the last that names a time, or else the last."""
    with_time = [index for index, names in names_by_index.items() if _has_time_name(names)]
    chosen = max(with_time or names_by_index)

    uncommented = [index for index in names_by_index if layout.cells(above[index])]
    if uncommented and chosen not in uncommented and layout.width > 1:
        # A comment about times is no header if a plain line below it is one.
        return max(chosen, uncommented[-1])
    return chosen


def _has_time_name(names: tuple[str, ...]) -> bool:
    return any(name_words(name) & TIME_WORDS for name in names)


def _are_units(cells: list[str], width: int) -> bool:
    """Tells whether a line has a unit for each column. The unit `1` is also a value, so a line of those is a row."""
    return len(cells) == width and all(map(_UNIT.fullmatch, cells)) and not all(map(is_value, cells))


def _with_units(names: tuple[str, ...], units: list[str]) -> tuple[str, ...]:
    """Joins each name with its unit, as in `time_[ms]`."""
    joined = []
    for name, cell in zip(names, units, strict=True):
        unit = cell.strip("[]()-")
        joined.append(f"{name}_[{unit}]" if unit else name)
    return tuple(joined)


def _is_remark(line: str, cells: list[str], width: int) -> bool:
    """Tells whether a line is prose: several words, mostly no values, in another number of cells than a row has."""
    words = line.split()
    if len(cells) == width or len(words) < 2 or resembles_value(cells[0]):
        return False
    return sum(map(resembles_value, words)) < len(words) / 2


def _is_ruled_line(line: str) -> bool:
    """Tells whether a line is three or more marks without a letter or digit, such as `-----`."""
    return len(line.strip()) > 2 and not any(map(str.isalnum, line))
