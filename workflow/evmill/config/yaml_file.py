"""Reads YAML as people write it, with bounds that keep a damaged file from exhausting the machine.

PyYAML parses it. ruamel.yaml would need the same rules on top, since it also turns the names `2024_05_17`, `1.10` and
`007` into other numbers, and it takes 1.5 times as long on params.yaml.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from evmill.decoding import open_text
from evmill.errors import EvmillError

MAX_BYTES = 4 << 20
"""A longer file is refused unparsed. It is hardly one of settings, and PyYAML is slow."""
_MAX_DEPTH = 32
"""The most levels of nesting. PyYAML builds them by recursion, which a very deep file would overflow."""
_MAX_VALUES = 500_000
"""The most values once aliases are expanded. Aliases of aliases let a short file stand for billions."""

_TAG = "tag:yaml.org,2002:"
_PLAIN_SCALARS = {
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]{0,30})",
    "float": r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?",
}
"""The unquoted values that are read as something else than text, by their type. Null keeps PyYAML's rule."""
_NUMBER_LIKE = r"^[-+]?[0-9][0-9_.]*([eE][-+]?[0-9]+)?$"
"""Matches the names that any version of YAML might take for a number."""
_UNDECODED_BYTE = r"[\udc80-\udcff]"
"""Matches what Python's `surrogateescape` makes of a byte that it cannot decode."""


class _Spelled:
    """A number whose `str` is what was written, so that a setting which takes a name gets `2024_05_17` or `1.10`."""

    spelling: str

    def __str__(self) -> str:
        return self.spelling


class _SpelledInt(_Spelled, int):
    pass


class _SpelledFloat(_Spelled, float):
    pass


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, and keeps `no`, `010`, `12:30` and dates as the text that they are."""

    def construct_number(self, node: yaml.ScalarNode) -> int | float:
        """Reads a number, which remembers its spelling if Python would write it otherwise."""
        is_whole = node.tag.endswith(":int")
        number = self.construct_yaml_int(node) if is_whole else self.construct_yaml_float(node)
        if str(number) == node.value:
            return number

        spelled = _SpelledInt(number) if is_whole else _SpelledFloat(number)
        spelled.spelling = node.value
        return spelled

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Reads a mapping whose keys are distinct, and are text unless they are plain whole numbers."""
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value == "<<":  # that one merges another mapping in
                continue
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"the key `{key.value}` is given twice", key.start_mark)
            seen.add(key.value)
            if not re.fullmatch(r"0|-?[1-9][0-9]*", key.value):
                key.tag = f"{_TAG}str"  # as numbers, 1.1 and 1.10 would be one key
        return super().construct_mapping(node, deep)


def _set_up_loader() -> None:
    """Replaces PyYAML's rules for the types of unquoted values with ours, and lets it read OpenCV's matrices."""
    _Loader.yaml_implicit_resolvers = {}
    for first_character, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items():
        kept = [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        _Loader.yaml_implicit_resolvers[first_character] = kept
    for kind, expression in _PLAIN_SCALARS.items():
        _Loader.add_implicit_resolver(_TAG + kind, re.compile(f"^(?:{expression})$"), None)

    _Loader.add_constructor(f"{_TAG}int", _Loader.construct_number)
    _Loader.add_constructor(f"{_TAG}float", _Loader.construct_number)
    _Loader.add_constructor(f"{_TAG}opencv-matrix", _Loader.yaml_constructors[f"{_TAG}map"])


_set_up_loader()


class _Dumper(yaml.SafeDumper):
    """Writes a number as it was read, and quotes a name that any version of YAML would take for a number."""

    def represent_spelled(self, number: _Spelled) -> yaml.ScalarNode:
        text = str(number)
        tag = self.resolve(yaml.ScalarNode, text, (True, False))  # the type that it has unquoted, so it stays so
        return self.represent_scalar(tag, text)


_Dumper.add_multi_representer(_Spelled, _Dumper.represent_spelled)
_Dumper.add_implicit_resolver(f"{_TAG}float", re.compile(_NUMBER_LIKE), None)


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Reads a small text file. It refuses one that is too long, or that is not Unicode outside its `#` comments."""
    with open_text(path, errors="surrogateescape") as file:
        try:
            text = file.read(max_bytes + 1)
        except UnicodeError:
            raise EvmillError(f"{path}: its text is cut or damaged. Save it again as UTF-8.") from None
    if len(text) > max_bytes:
        raise EvmillError(f"{path} is over {max_bytes >> 20} MB, which is past the limit for this kind of file.")

    # A legacy code page cannot be told from its bytes. It is harmless in a comment only, so such comments are dropped.
    text = re.sub(rf"(?m)(^|\s)#[^\n\"']*{_UNDECODED_BYTE}[^\n]*$", r"\1", text)
    if stray := re.search(_UNDECODED_BYTE, text):
        line = text.count("\n", 0, stray.start()) + 1
        raise EvmillError(f"{path}, line {line}: not Unicode. Save it as UTF-8.")
    return text.rstrip("\x1a")  # DOS marks a file's end with this


def read_mapping(path: Path) -> dict[str, Any]:
    """Reads the top-level mapping of a YAML or JSON file. An empty file gives an empty one."""
    text = _tidied(read_text(path))
    try:
        _check_bounds(path, text)
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise EvmillError(f"{path}, line {line}: not valid YAML: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise EvmillError(f"{path}: not valid YAML: {error}") from None

    if content is not None and not isinstance(content, dict):
        raise EvmillError(f"{path}: expected lines of `key: value`, but found {str(content)[:40]!r}.")
    return content or {}


def write_mapping(path: Path, content: dict[str, Any], comment: str = "", inline: bool = True) -> None:
    """Writes a YAML file, under a line of comment if any. With `inline`, the innermost collections take one line."""
    text = yaml.dump(
        content,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None if inline else False,
        allow_unicode=True,
        width=120,
    )
    heading = f"# {comment}\n" if comment else ""
    path.write_text(heading + text, encoding="utf-8")


def _tidied(text: str) -> str:
    """Removes what other programs and editors write and PyYAML would refuse or misread. Line numbers stay."""
    text = re.sub(r"(?m)^%YAML[: ]1\.\d", "", text)  # OpenCV's directive is no valid YAML
    text = text.replace("\xa0", " ")  # a no-break space
    text = re.sub(r"(?m)[ \t]+$", "", text)
    if text.lstrip().startswith("{"):  # JSON may be indented with tabs
        text = text.replace("\t", " ")
    return text


def _check_bounds(path: Path, text: str) -> None:
    """Stops at too deep or too large a file. It counts values as they will be once aliases are expanded."""
    total = 0
    sizes_by_anchor: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []  # the anchor of each, and the total before it
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, total))
            sizes_by_anchor[event.anchor] = _MAX_VALUES  # an alias to a node from inside it never ends
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, total_before = open_collections.pop()
            sizes_by_anchor[anchor] = total - total_before

        total += sizes_by_anchor.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(open_collections) > _MAX_DEPTH or total > _MAX_VALUES:
            raise EvmillError(f"{path}: past the limits of {_MAX_DEPTH} levels of nesting and {_MAX_VALUES:,} values.")
