"""Results as text for people, or as JSON for programs."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from evmill.json_files import dump_json

QUIET_S = 15
"""Seconds of silence after which a log gets a line of progress, so that a long command is not taken for a hung one."""

_ROUNDED_BELOW = 1000
"""Smaller floats are shown to four digits. Larger ones are shown in full, since rounding could add an exponent."""

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def show(content: dict[str, Any], as_json: bool) -> None:
    """Prints nested dictionaries, as JSON or as indented lines of keys and values."""
    if as_json:
        print(dump_json(content), end="")
    else:
        print("\n".join(_lines(content, "")))


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"Warning: {message}", file=sys.stderr)


def _lines(content: dict[str, Any], indent: str) -> Iterator[str]:
    """Gives a line for each key, with the values aligned. None and empty dictionaries are left out."""
    width = max(map(len, content), default=0)
    for key, value in content.items():
        if isinstance(value, dict):
            if value:
                yield f"{indent}{key}"
                yield from _lines(value, indent + "  ")
        elif value is not None:
            yield f"{indent}{key:<{width}}  {_as_text(value)}"


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    if isinstance(value, float) and abs(value) < _ROUNDED_BELOW:
        return f"{value:.4g}"
    return f"{value}"


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Gives a function of (text, done, total) that moves a bar in a terminal, and now and then writes to a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    last_line_s = time.monotonic()
    columns = [BarColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()]
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:
        task = bars.add_task("Looking", total=None)

        def update(text: str, done: int, total: int) -> None:
            nonlocal last_line_s
            bars.update(task, description=text, completed=done, total=total)
            if not console.is_terminal and time.monotonic() - last_line_s > QUIET_S:
                last_line_s = time.monotonic()
                print(f"... {text}", file=sys.stderr)

        yield update
