"""Prints numbers and other people's text for the report, the card and LaTeX, and loads the templates that do."""

import re
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from evmill.errors import counted

_CODE = re.compile(r"`([^`\n]+)`")
_WITHOUT_OUTER_SPACE = re.compile(r"\S(.*\S)?")

_MARKDOWN_SYMBOL = re.compile(r"([\\`*_\[\]|~$#])")
_MARKDOWN_LINE_START = re.compile(r"^(\d*)([-+=]|(?<=\d)[.)](?= |$))")
"""Matches what would make a line a list's item or a rule, such as `-` or `1.`. The second group is to be escaped."""

_LATEX = {
    **{character: "\\" + character for character in "&%$#_"},
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "{": r"\textbraceleft{}",
    "}": r"\textbraceright{}",
}
_LATEX_LIGATURE = re.compile(r"([-`'!?,])(?=[-`',])")
"""The first of two characters that LaTeX would join into a dash or a quotation mark."""

_WHOLE_PERCENT_FROM = 0.1
"""A smaller share gets a decimal, so that it keeps two digits."""
_MINUTES_FROM_S = 120
"""A duration is given in minutes from two minutes on."""
_HOURS_FROM_S = 7200
"""A duration is given in hours from two hours on."""


def percent(share: float) -> str:
    """Prints a share as a percentage."""
    if share == 0 or share >= _WHOLE_PERCENT_FROM:
        return f"{share:.0%}"
    return f"{share:.1%}"


def duration(seconds: float) -> str:
    """Prints a duration in seconds, minutes or hours."""
    if seconds < _MINUTES_FROM_S:
        return f"{seconds:.1f} s"
    if seconds < _HOURS_FROM_S:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:,.1f} h"


def some(names: list[str], most: int = 5) -> str:
    """Lists the first few names, and counts the rest."""
    listed = ", ".join(names[:most])
    if len(names) > most:
        return f"{listed} and {len(names) - most:,} more"
    return listed


def score_rows(scores: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """Gives the baselines' scores as rows with titles.

    The baseline `table` holds the scores of several methods, and `row_mean` holds those of a trivial predictor.
    """
    rows = []
    for name, baseline in scores.items():
        if name == "table":
            for method, method_scores in baseline.items():
                if isinstance(method_scores, dict):
                    rows.append((f"{method}, on all objects", method_scores))
        else:
            rows.append((name, baseline))
        if "row_mean" in baseline:
            rows.append((f"{name}: each row's mean depth", baseline["row_mean"]))
    return rows


def as_html(text: str) -> Markup:
    """Escapes a text for HTML, and sets what stands in backticks as code."""
    return Markup(_CODE.sub(r"<code>\1</code>", str(escape(text))))


def as_markdown(value: object) -> str:
    """Gives one line that Markdown shows as it is, in a paragraph or in a table's cell."""
    text = _MARKDOWN_SYMBOL.sub(r"\\\1", _one_line(value))
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKDOWN_LINE_START.sub(r"\1\\\2", text)


def as_markdown_with_code(text: str) -> str:
    """Escapes one of evmill's own sentences for Markdown, but keeps its settings and commands in backticks."""
    parts = []
    for number, part in enumerate(_CODE.split(_one_line(text))):
        is_code = number % 2 == 1
        if is_code:
            parts.append(f"`{part}`")
        else:  # the spaces beside the code must stay
            parts.append(_WITHOUT_OUTER_SPACE.sub(lambda words: as_markdown(words[0]), part))
    return "".join(parts)


def as_latex(value: object) -> str:
    """Gives one line that LaTeX prints as it is."""
    text = "".join(_LATEX.get(character, character) for character in _one_line(value))
    return _LATEX_LIGATURE.sub(r"\1{}", text)


def templates(is_html: bool) -> jinja2.Environment:
    """Gives the templates of the report or of the card, with this module's functions as their filters."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=is_html,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "n": "{:,.0f}".format,
        "counted": counted,
        "percent": percent,
        "duration": duration,
        "score_rows": score_rows,
        "text": as_markdown,
        "prose": as_html if is_html else as_markdown_with_code,
    }
    return environment


def _one_line(value: object) -> str:
    """Gives a value as text, with one space in the place of each run of white space."""
    return " ".join(str(value).split())
