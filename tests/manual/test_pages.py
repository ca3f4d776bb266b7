"""The manual agrees with the code: its references are current, and its links, commands and settings exist."""

import re
import runpy
import shlex
from typing import get_args

import pytest
import typer
import yaml

from evmill.cli.main import app
from evmill.config.manifest import Manifest
from evmill.config.params import Params
from evmill.errors import Check
from support.manual import PAGES, blocks_of
from support.shared import ROOT

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(str(ROOT / "scripts" / "make_references.py"))


@pytest.fixture(scope="module")
def commands(generator):
    return dict(generator["commands_under"]("evmill", typer.main.get_command(app)))


def anchors_of(page):
    """Gives the ids that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def test_the_references_are_current(generator):
    for path, text in generator["pages"]().items():
        assert path.read_text() == text, f"{path.name} is stale; run `make docs`"


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose_of(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


@every_page
def test_every_command_and_option_exists(page, commands):
    code = "\n".join(block.code for block in blocks_of(page) if block.language == "sh")
    lines = re.findall(r"^evmill .*", code, re.MULTILINE)
    lines += re.findall(r"`(evmill [a-z][^`]*)`", prose_of(page))
    for line in lines:
        words = shlex.split(line, comments=True)
        command = commands.get(" ".join(words[:2])) or commands.get(" ".join(words[:3]))
        assert command, line
        known = set()
        for parameter in command.params:
            known.update(parameter.opts)
        assert {word for word in words if word.startswith("--")} <= known, line


@every_page
def test_the_settings_in_examples_are_valid(page):
    for block in blocks_of(page):
        if block.code.startswith("# params.yaml"):
            Params.model_validate(yaml.safe_load(block.code))
        elif block.code.startswith("# sequences/"):
            Manifest.model_validate(yaml.safe_load(block.code))


def test_the_readme_names_every_command_and_page(commands):
    readme = (ROOT / "README.md").read_text()
    for name in commands:
        assert f"`{name.split()[1]}`" in readme
    for page in (ROOT / "docs").glob("*.md"):
        assert f"(docs/{page.name})" in readme


def test_every_check_that_can_be_accepted_is_explained():
    text = (ROOT / "docs" / "checks.md").read_text()
    assert [name for name in get_args(Check) if f"`{name}`" not in text] == []
