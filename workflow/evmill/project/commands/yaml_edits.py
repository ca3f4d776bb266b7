"""Small changes to YAML files that people write, which leave their comments and layout as they are."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import yaml

from evmill.layout import write_atomically


def entries(node: yaml.Node | None, *keys: str) -> list[tuple[yaml.Node, yaml.Node]]:
    """Lists the keys and values of the mapping under these keys, or nothing if it is not there."""
    pairs = node.value if isinstance(node, yaml.MappingNode) else []
    if not keys:
        return list(pairs)
    return entries(next((value for key, value in pairs if key.value == keys[0]), None), *keys[1:])


def items(node: yaml.Node) -> list[yaml.Node]:
    return list(node.value) if isinstance(node, yaml.SequenceNode) else [node]


def replace_name(path: Path, old: str, new: str, places: Callable[[yaml.Node], Iterator[yaml.Node]]) -> bool:
    """Replaces a name among the scalars that `places` finds in a file, and tells whether it was there."""
    if not path.exists():
        return False
    text = path.read_bytes().decode("utf-8-sig")
    root = yaml.compose(text)
    found = [node for node in places(root) if node.value == old] if root else []
    written = new if yaml.safe_load(f"[{new}]") == [new] else json.dumps(new, ensure_ascii=False)
    for node in sorted(found, key=lambda node: -node.start_mark.index):
        text = text[: node.start_mark.index] + written + text[node.end_mark.index :]
    if found:
        write_atomically(path, text)
    return bool(found)
