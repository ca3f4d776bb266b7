"""The tutorial and the team guide, followed word for word."""

import re

import pytest

import evmill
from support.manual import Reader, blocks_of
from support.shared import ROOT
from support.tiny import save_tiny


@pytest.mark.long
def test_the_tutorial_leads_to_a_scored_benchmark(tmp_path):
    reader = Reader(tmp_path)
    reader.follow(blocks_of(ROOT / "docs" / "tutorial.md"))

    public = evmill.open_dataset(tmp_path / "street-hub")
    assert len(public.sequence("morning").boxes) > 0
    assert len(public.sequence("noon").boxes) == 0
    assert "evmill review" in reader.printed["evmill review open noon"]

    scores = reader.printed["evmill evaluate boxes ../street-truth ../submission.json --any-class"]
    assert 0.1 < float(re.search(r"ap50 +(\S+)", scores)[1]) < 1

    assert "morning" not in reader.printed["evmill build --dry-run"]
    assert "minor change" in reader.printed["evmill diff v1.0.0 build"]
    assert reader.project.run("git", "tag").split() == ["v1.0.0", "v1.1.0"]
    assert reader.project.run("git", "status", "--porcelain") == ""


def test_two_people_share_a_project_as_the_team_guide_says(tmp_path):
    disk = tmp_path / "mnt"
    for seed, name in enumerate(("north", "east")):
        save_tiny(disk / "recordings" / name, seed)
    page = tmp_path / "teams.md"
    page.write_text((ROOT / "docs" / "teams.md").read_text().replace("/mnt", str(disk)))
    founding, cloning, adding = blocks_of(page)[:3]

    first = Reader(tmp_path)
    first.follow([founding])
    second = Reader(tmp_path)
    second.follow([cloning, adding])

    first.project.run("git", "pull")
    first.project.run("evmill", "pull")
    assert first.project.open().sequences == ["east", "north"]
    assert first.project.run("git", "describe").strip() == "v1.0.0"
