"""Writes the manual's references of commands, settings and steps from the code. `make docs` runs it."""

import inspect
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from enum import EnumType
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any, get_args, get_type_hints

import typer
import yaml
from pydantic import BaseModel

from evmill.cli.main import app
from evmill.config.manifest import Manifest
from evmill.config.params import Params
from evmill.engine.steps import STEPS
from evmill.project.plan import import_our_steps

ROOT = Path(__file__).parents[1]
MEANINGS = ROOT / "scripts" / "settings.yaml"

_LARGEST_SHOWN_BOUND = 10**9
"""A setting's limit beyond this only guards against overflow, and tells the reader nothing."""

_TYPE_NAMES = {"string": "text", "integer": "integer", "number": "number", "boolean": "`true`, `false`"}
_RULE = re.compile(r'^rule (\w+):\n\s+"""(.*?)"""', re.MULTILINE | re.DOTALL)


def pages() -> dict[Path, str]:
    """Gives the text of each generated page, by its path."""
    return {
        ROOT / "docs" / "commands.md": _page("the help texts in workflow/evmill/cli/", commands_page()),
        ROOT / "docs" / "settings.md": _page("workflow/evmill/config/ and scripts/settings.yaml", settings_page()),
        ROOT / "docs" / "pipeline.md": _page("workflow/rules/ and the steps' signatures", pipeline_page()),
    }


def _page(source: str, paragraphs: list[str]) -> str:
    return "\n\n".join([f"<!-- `make docs` writes this page from {source}. -->", *paragraphs]) + "\n"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [_table_row(header), "|" + "---|" * len(header)]
    lines += map(_table_row, rows)
    return "\n".join(lines)


def _table_row(cells: list[str]) -> str:
    escaped = [_one_line(cell).replace("|", r"\|") for cell in cells]
    return f"| {' | '.join(escaped)} |"


def _one_line(text: str) -> str:
    return " ".join(text.split())


# Commands


def commands_page() -> list[str]:
    """Gives the paragraphs of a list of all commands, and of a section for each."""
    commands = dict(commands_under("evmill", typer.main.get_command(app)))
    overview = []
    sections = []
    for name, command in commands.items():
        help_paragraphs = inspect.cleandoc(command.help).split("\n\n")
        overview.append([f"[`{name}`](#{name.replace(' ', '-')})", help_paragraphs[0]])
        sections += [f"## {name}", f"```text\n{_usage(name, command)}\n```", _one_line(command.help)]
        if command.params:
            rows = [_parameter_row(command, parameter) for parameter in command.params]
            sections.append(_table(["Argument", "Meaning"], rows))

    introduction = "`evmill COMMAND --help` prints the same texts, and `evmill --version` the version."
    return ["# Commands", introduction, _table(["Command", "Does"], overview), *sections]


def commands_under(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    """Gives each visible command in a group, with the words that call it."""
    if hasattr(command, "commands"):
        for word, subcommand in command.commands.items():
            yield from commands_under(f"{name} {word}", subcommand)
    elif not command.hidden:
        yield name, command


def _choices(command: Any, parameter: Any) -> list[str]:
    """Lists the values that an option takes, if its type in the command's function is an enumeration."""
    kind = get_type_hints(command.callback)[parameter.name]
    if isinstance(kind, EnumType):
        return [member.value for member in kind]
    return []


def _usage(name: str, command: Any) -> str:
    """Gives a command's line, with its arguments and its required options."""
    words = [name]
    for parameter in command.params:
        if _is_argument(parameter) or parameter.required:
            words.append(_spelling(command, parameter))
    if len(words) <= len(command.params):
        words.append("[OPTIONS]")
    return " ".join(words)


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _spelling(command: Any, parameter: Any) -> str:
    """Gives a parameter as one types it, such as `[SEQUENCE]` or `--until STEP`."""
    if _is_argument(parameter):
        name = parameter.metavar or parameter.name.upper()
        return name if parameter.required or name.startswith("[") else f"[{name}]"

    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.is_flag:
        return flags
    choices = _choices(command, parameter)
    if choices:
        return f"{flags} {'|'.join(choices)}"
    return f"{flags} {parameter.metavar or parameter.opts[0].lstrip('-').upper()}"


def _parameter_row(command: Any, parameter: Any) -> list[str]:
    if not parameter.help:
        raise ValueError(f"The parameter `{parameter.name}` of a command has no help text.")
    meaning = parameter.help
    if parameter.default is True:
        meaning += " This is the default."
    elif parameter.default is not None and parameter.default is not False:
        meaning += f" By default, `{parameter.default}`."
    if parameter.envvar:
        meaning += f" `{parameter.envvar}` sets it too."
    return [f"`{_spelling(command, parameter)}`", meaning]


# Settings


def settings_page() -> list[str]:
    """Gives the paragraphs of the settings' reference. Keys, values and defaults are the code's."""
    texts = yaml.safe_load(MEANINGS.read_text())
    template = yaml.safe_load((ROOT / "params.yaml").read_text())
    return [
        "# Settings",
        texts["introduction"].strip(),
        "## params.yaml",
        *_settings_sections(Params, texts["params"], template),
        "## A sequence's settings",
        *_settings_sections(Manifest, texts["sequence"], {}),
    ]


def _settings_sections(model: type[BaseModel], meanings: dict[str, Any], template: dict[str, Any]) -> list[str]:
    """Gives a table of a file's plain keys, and then a section for each key that has keys of its own."""
    _need_same_keys(model, meanings)
    plain_keys = [key for key in meanings if isinstance(meanings[key], str)]
    plain_rows = [_setting_row(model, key, meanings[key]) for key in plain_keys]
    paragraphs = [_settings_table(plain_rows)]

    for key in meanings:
        if key in plain_keys:
            continue
        own_meanings = dict(meanings[key])
        section = _nested_model(model.model_fields[key].annotation)
        about = own_meanings.pop("_about")
        if section.shorthand:
            about += f" A bare value stands for `{section.shorthand}`."
        rows = _setting_rows(section, own_meanings, template.get(key))
        paragraphs += [f"### {_section_title(model, key)}", about, _settings_table(rows)]
    return paragraphs


def _section_title(model: type[BaseModel], key: str) -> str:
    """Gives a section's heading. Both files have a key `labels`, for one, and links need distinct headings."""
    return key if model is Params else f"{key} of a sequence"


def _settings_table(rows: list[list[str]]) -> str:
    return _table(["Key", "Values", "Default", "Meaning"], rows)


def _setting_rows(model: type[BaseModel], meanings: dict[str, str], template: Any) -> list[list[str]]:
    """Gives a row for each key of a section. `template` is what params.yaml has under that section."""
    _need_same_keys(model, meanings)
    rows = []
    for key, meaning in meanings.items():
        is_auto = isinstance(template, dict) and template.get(key) == "auto"
        rows.append(_setting_row(model, key, meaning, is_auto))
    return rows


def _need_same_keys(model: type[BaseModel], meanings: dict[str, Any]) -> None:
    differing = sorted(set(model.model_fields) ^ set(meanings))
    if differing:
        raise ValueError(f"{MEANINGS} and the class {model.__name__} differ in the keys {', '.join(differing)}.")


def _nested_model(annotation: Any) -> Any:
    """Gives the model of settings inside a type such as `list[Export]`, or None."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    for inner in get_args(annotation):
        model = _nested_model(inner)
        if model:
            return model
    return None


def _setting_row(model: type[BaseModel], key: str, meaning: str, is_auto: bool = False) -> list[str]:
    """Gives one key's row. With `is_auto`, the file says `auto` where the model has None."""
    field = model.model_fields[key]
    values = _values(model.model_json_schema()["properties"][key])
    if field.is_required():
        default = "required"
    elif field.default is None and is_auto:
        values += ", or `auto`"
        default = "`auto`"
    elif field.default_factory or field.default in (None, [], {}):
        default = ""
    else:
        default = f"`{_as_yaml(field.default)}`"
    return [f"`{key}`", values, default, meaning]


def _as_yaml(value: Any) -> str:
    """Writes a value as in params.yaml: without quotes, and whole numbers without a fraction."""
    return re.sub(r"\.0\b", "", json.dumps(value).replace('"', ""))


def _values(schema: dict[str, Any]) -> str:
    """Says in words what a JSON schema allows."""
    if "anyOf" in schema:
        alternatives = [_values(own) for own in schema["anyOf"] if own.get("type") != "null"]
        return ", or ".join(alternatives)
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{choice}`" for choice in schema.get("enum") or [schema["const"]])
    if "$ref" in schema or schema["type"] == "object":
        return "mapping"
    if "prefixItems" in schema:
        return f"list of {len(schema['prefixItems'])}"
    if schema["type"] == "array":
        return f"list of {_values(schema['items'])}" if "enum" in schema["items"] else "list"
    return _TYPE_NAMES[schema["type"]] + _bounds(schema)


def _bounds(schema: dict[str, Any]) -> str:
    """Gives a number's limits, as in " from 0 to 1", or "" if it has none."""
    words = {"minimum": "from", "exclusiveMinimum": "above", "maximum": "to", "exclusiveMaximum": "below"}
    if "exclusiveMinimum" in schema:
        del words["minimum"]
        words["maximum"] = "and up to"

    text = ""
    for keyword, word in words.items():
        if keyword in schema and abs(schema[keyword]) < _LARGEST_SHOWN_BOUND:
            text += f" {word} {schema[keyword]:,.10g}"
    return text


# Steps


def pipeline_page() -> list[str]:
    """Gives the paragraphs of the pipeline's diagram, and of a table of rules for each file of rules."""
    import_our_steps()
    paragraphs = [
        "# The pipeline",
        "Each box is a folder in `data/build/`, which one of the rules below writes. An arrow leads from a result to a "
        "step that reads it, and is left out where a longer path says the same. Many arrows hold only for some "
        "settings: `event_images` waits for `anonymised_events` only with `anonymise`, and else just for the events.",
        "A sequence gets only the steps that its sensors and settings call for; `evmill build --dry-run` lists them. "
        "[Builds](builds.md) says when they run.",
        _diagram(),
    ]
    for path in sorted((ROOT / "workflow" / "rules").glob("*.smk")):
        rows = []
        for name, docstring in _RULE.findall(path.read_text()):
            if name in STEPS:
                rows.append([f"`{name}`", f"`{STEPS[name].output.name}`", docstring])
        if rows:
            paragraphs += [f"## [{path.name}](../workflow/rules/{path.name})", _table(["Rule", "Folder", "Does"], rows)]
    return paragraphs


def _diagram() -> str:
    """Draws the folders and what each is made from, in Mermaid."""
    inputs = _inputs_by_folder()
    ancestors: dict[str, set[str]] = {}
    arrows = []
    for folder in TopologicalSorter(inputs).static_order():
        indirect: set[str] = set()
        for source in inputs[folder]:
            indirect |= ancestors[source]
        ancestors[folder] = inputs[folder] | indirect
        arrows += [f"    {source} --> {folder}" for source in inputs[folder] - indirect]
    return "\n".join(["```mermaid", "flowchart TD", *sorted(arrows), "```"])


def _inputs_by_folder() -> dict[str, set[str]]:
    """Gives the folders that each folder's steps read. Steps that are alternatives, such as detectors, share one."""
    ours = [step for step in STEPS.values() if step.is_ours]
    inputs = defaultdict(set)
    for step in ours:
        sources = {other.output.name for other in ours if step.needs_output_of(other)}
        inputs[step.output.name] |= sources - {step.output.name}
    return inputs


if __name__ == "__main__":
    for page_path, page_text in pages().items():
        page_path.write_text(page_text)
