"""YAML as people write it, with bounds that keep a damaged file from exhausting the machine.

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
MAX_DEPTH = 32
MAX_VALUES = 500_000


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
        is_whole = node.tag.endswith(":int")
        number = self.construct_yaml_int(node) if is_whole else self.construct_yaml_float(node)
        if str(number) == node.value:
            return number
        spelled = _SpelledInt(number) if is_whole else _SpelledFloat(number)
        spelled.spelling = node.value
        return spelled

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"the key `{key.value}` is given twice", key.start_mark)
                seen.add(key.value)
                if not re.fullmatch(r"0|-?[1-9][0-9]*", key.value):
                    key.tag = "tag:yaml.org,2002:str"  # as numbers, 1.1 and 1.10 would be one key
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _tag, _pattern in {
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]{0,30})",
    "float": r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _Loader.yaml_constructors["tag:yaml.org,2002:map"])


class _Dumper(yaml.SafeDumper):
    """Writes a number as it was read, and quotes a name that any version of YAML would take for a number."""

    def represent_spelled(self, number: _Spelled) -> yaml.ScalarNode:
        return self.represent_scalar(self.resolve(yaml.ScalarNode, str(number), (True, False)), str(number))


_Dumper.add_multi_representer(_Spelled, _Dumper.represent_spelled)
_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^[-+]?[0-9][0-9_.]*([eE][-+]?[0-9]+)?$"), None)


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    with open_text(path, errors="surrogateescape") as file:
        try:
            text = file.read(max_bytes + 1)
        except UnicodeError:
            raise EvmillError(f"{path}: its text is cut or damaged. Save it again as UTF-8.") from None
    if len(text) > max_bytes:
        raise EvmillError(f"{path} is over {max_bytes >> 20} MB, which is past the limit for this kind of file.")
    # A legacy code page cannot be told from its bytes. It is harmless in a comment only.
    text = re.sub(r"(?m)(^|\s)#[^\n\"']*[\udc80-\udcff][^\n]*$", r"\1", text)
    if stray := re.search(r"[\udc80-\udcff]", text):
        raise EvmillError(f"{path}, line {text.count(chr(10), 0, stray.start()) + 1}: not Unicode. Save it as UTF-8.")
    return text.rstrip("\x1a")


def read_mapping(path: Path) -> dict[str, Any]:
    """The top-level mapping of a YAML or JSON file; empty for an empty file."""
    text = re.sub(r"(?m)^%YAML[: ]1\.\d", "", read_text(path)).replace(
        "\xa0", " "
    )  # OpenCV's directive is no valid YAML
    text = re.sub(r"(?m)[ \t]+$", "", text)
    if text.lstrip().startswith("{"):
        text = text.replace("\t", " ")
    try:
        _check_bounds(path, text)
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        mend = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise EvmillError(f"{path}, line {line}: not valid YAML: {error.problem}.{mend}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise EvmillError(f"{path}: not valid YAML: {error}") from None
    if content is not None and not isinstance(content, dict):
        raise EvmillError(f"{path}: expected lines of `key: value`, but found {str(content)[:40]!r}.")
    return content or {}


def write_mapping(path: Path, content: dict[str, Any], comment: str = "", inline: bool = True) -> None:
    text = yaml.dump(
        content,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None if inline else False,
        allow_unicode=True,
        width=120,
    )
    path.write_text((f"# {comment}\n" if comment else "") + text, encoding="utf-8")


def _check_bounds(path: Path, text: str) -> None:
    """Counts values as they will be once aliases are expanded, before anything is built."""
    total, sizes = 0, dict[str | None, int]()
    open_nodes: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, total))
            sizes[event.anchor] = MAX_VALUES  # an alias to a node from inside it never ends
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(open_nodes) > MAX_DEPTH or total > MAX_VALUES:
            raise EvmillError(f"{path}: past the limits of {MAX_DEPTH} levels of nesting and {MAX_VALUES:,} values.")
