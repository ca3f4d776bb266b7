"""Small changes to YAML files that people write, which leave their comments and layout as they are."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import yaml

from evmill.layout import write_atomically


def entries(node: yaml.Node, *keys: str) -> list[tuple[yaml.Node, yaml.Node]]:
    """Lists the keys and values of the mapping under these keys, or nothing if it is not there."""
    if not isinstance(node, yaml.MappingNode):
        return []
    if not keys:
        return list(node.value)

    for key, value in node.value:
        if key.value == keys[0]:
            return entries(value, *keys[1:])
    return []


def items(node: yaml.Node) -> list[yaml.Node]:
    """Lists the items of a YAML list. Any other node counts as a list of one."""
    return list(node.value) if isinstance(node, yaml.SequenceNode) else [node]


def replace_name(path: Path, old: str, new: str, find: Callable[[yaml.Node], Iterator[yaml.Node]]) -> bool:
    """Replaces a name among the scalars that `find` yields of a file's root, and tells whether it was there."""
    if not path.exists():
        return False
    text = path.read_bytes().decode("utf-8-sig")
    root = yaml.compose(text)
    found = [node for node in find(root) if node.value == old] if root else []
    needs_quotes = yaml.safe_load(f"[{new}]") != [new]  # such as 2024, which would be read as a number
    written = json.dumps(new, ensure_ascii=False) if needs_quotes else new

    # From the last to the first, so that the positions of those still to come stay right.
    for node in sorted(found, key=lambda node: -node.start_mark.index):
        text = text[: node.start_mark.index] + written + text[node.end_mark.index :]
    if found:
        write_atomically(path, text)
    return bool(found)
