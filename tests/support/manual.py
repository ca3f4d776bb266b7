"""The manual's code blocks, and a reader who follows them."""

import re
import shlex
import sys
from dataclasses import dataclass
from urllib.request import urlopen

import yaml

from support.project import Project
from support.reviewing import serving
from support.shared import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_HEADING_OR_BLOCK = re.compile(r"^## (?P<heading>[^\n]+)|^```(?P<language>\w*)\n(?P<code>.*?)^```", re.M | re.S)


@dataclass(frozen=True)
class Block:
    """A fenced block of code, with the heading of its section."""

    heading: str
    language: str
    code: str


def blocks_of(page):
    """Lists the code blocks of a Markdown file, in order."""
    blocks = []
    heading = ""
    for match in _HEADING_OR_BLOCK.finditer(page.read_text()):
        if match["heading"]:
            heading = match["heading"]
        else:
            blocks.append(Block(heading, match["language"], match["code"]))
    return blocks


class Reader:
    """Does what code blocks say: runs commands and Python, and puts YAML into the file that its first line names."""

    def __init__(self, folder):
        self.project = Project(folder)
        """The folder that the reader is in."""
        self.printed = {}
        """The output of each command, by its line."""

    def follow(self, blocks):
        for block in blocks:
            if block.language == "sh":
                for line in block.code.splitlines():
                    self._type(line)
            elif block.language == "python":
                self.project.run(sys.executable, "-c", block.code)
            elif block.language == "yaml":
                self._edit(block.code)

    def _type(self, line):
        words = shlex.split(line, comments=True)
        if words[0] == "cd":
            self.project = Project((self.project.root / words[1]).resolve())
        elif words[:3] == ["evmill", "review", "open"]:
            with serving(self.project, *words[3:]) as url, urlopen(url) as response:
                self.printed[line] = response.read().decode()
        else:
            self.printed[line] = self.project.run("bash", "-c", line)

    def _edit(self, code):
        name = code.splitlines()[0].removeprefix("# ")
        if name == "params.yaml":
            self.project.set(**yaml.safe_load(code))
        else:
            (self.project.root / name).write_text(code)
