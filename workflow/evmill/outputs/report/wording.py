"""Numbers and other people's text, as the report and the card print them."""

import re
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

_CODE = re.compile(r"`([^`\n]+)`")
_LATEX = {character: f"\\{character}" for character in "&%$#_"} | {character: f"{{{character}}}" for character in "[]*"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "{": r"\textbraceleft{}", "}": r"\textbraceright{}"}


def counted(number: float, noun: str) -> str:
    """`noun` is a regular plural, such as `boxes` or `labelled samples`."""
    return f"{number:,.0f} {re.sub(r'(?<=x)es$|(?<=ss)es$|s$', '', noun) if number == 1 else noun}"


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 or not share else f"{share:.1%}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


def some(names: list[str], most: int = 5) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def score_rows(scores: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """The baselines' scores under their titles. `table` holds several, and `row_mean` is a trivial predictor's."""
    rows = []
    for name, found in scores.items():
        if name == "table":
            rows += [(f"{method}, on all objects", own) for method, own in found.items() if isinstance(own, dict)]
        else:
            rows.append((name, found))
        if "row_mean" in found:
            rows.append((f"{name}: each row's mean depth", found["row_mean"]))
    return rows


def as_html(text: str) -> Markup:
    """Escaped, with what stands in backticks set as code."""
    return Markup(_CODE.sub(r"<code>\1</code>", str(escape(text))))


def as_markdown(value: object) -> str:
    """One line that Markdown shows as it is, in a paragraph or a table's cell."""
    text = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", " ".join(str(value).split()))
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"^(\d*)([-+=]|(?<=\d)[.)](?= |$))", r"\1\\\2", text)


def as_markdown_with_code(text: str) -> str:
    """For evmill's own sentences, which set settings and commands in backticks."""
    marked = ""
    for number, part in enumerate(_CODE.split(" ".join(text.split()))):
        if number % 2:
            marked += f"`{part}`"
        else:
            marked += re.sub(r"\S(.*\S)?", lambda words: as_markdown(words[0]), part)
    return marked


def as_latex(value: object) -> str:
    """Gives one line that LaTeX prints as it is."""
    text = "".join(_LATEX.get(character, character) for character in " ".join(str(value).split()))
    return re.sub(r"([-`'!?,])(?=[-`',])", r"\1{}", text)  # these pairs would become dashes and quotes


def templates(is_html: bool) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=is_html,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"n": "{:,.0f}".format, "counted": counted, "percent": percent, "duration": duration}
    environment.filters |= {
        "score_rows": score_rows,
        "text": as_markdown,
        "prose": as_html if is_html else as_markdown_with_code,
    }
    return environment
