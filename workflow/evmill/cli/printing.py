"""Results as text for people, or as JSON for programs."""

import sys
from collections.abc import Iterable
from typing import Annotated, Any

import typer

from evmill.json_files import dump_json

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def show(content: dict[str, Any], as_json: bool) -> None:
    print(dump_json(content) if as_json else "\n".join(_lines(content, "")), end="" if as_json else "\n")


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"Warning: {message}", file=sys.stderr)


def _lines(content: dict[str, Any], indent: str) -> Iterable[str]:
    width = max(map(len, content), default=0)
    for key, value in content.items():
        if isinstance(value, dict):
            yield from [f"{indent}{key}", *_lines(value, indent + "  ")] if value else []
        elif value is not None:
            text = f"{value:.4g}" if isinstance(value, float) and abs(value) < 1000 else value
            yield f"{indent}{key:<{width}}  {', '.join(map(str, value)) if isinstance(value, list | tuple) else text}"
