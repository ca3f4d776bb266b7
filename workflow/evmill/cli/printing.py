"""Results as text for people, or as JSON for programs."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from evmill.json_files import dump_json

_QUIET_S = 15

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


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Shows a bar in a terminal, and now and then a line in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console, spoke = Console(stderr=True), time.monotonic()
    columns = BarColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:
        task = bars.add_task("Looking", total=None)

        def show(text: str, done: int, total: int) -> None:
            nonlocal spoke
            bars.update(task, description=text, completed=done, total=total)
            if not console.is_terminal and time.monotonic() - spoke > _QUIET_S:
                spoke = time.monotonic()
                print(f"... {text}", file=sys.stderr)

        yield show
