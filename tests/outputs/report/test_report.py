"""The report in a real browser, its verdict, and the card."""

import json
import re
import shutil
from contextlib import contextmanager

import cv2
import numpy as np
import pytest
from markdown_it import MarkdownIt

from evmill.dataset.reader import Dataset, LocalStore
from evmill.errors import Notes, counted
from evmill.labels.reviewing.audit import AuditSummary
from evmill.labels.table import box_table
from evmill.outputs.report.card import dataset_card
from evmill.outputs.report.findings import answer, findings_of
from evmill.outputs.report.page import Build, Said, render
from evmill.outputs.report.previews import draw_previews
from evmill.outputs.report.statistics import Statistics, measure
from evmill.outputs.report.summary import summarise
from evmill.outputs.report.verdict import Verdict
from evmill.outputs.report.wording import as_markdown, as_markdown_with_code
from support import objects
from support.project import Project
from support.published import DESCRIPTION, HOSTILE, released_project
from support.reviewing import chromium
from support.tiny import save_tiny, square_at


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return released_project(tmp_path_factory)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def opened(browser, path, width=1280):
    page, faults = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: request.url.startswith(("data:", path.as_uri())) or faults.append(request.url))
    page.goto(path.as_uri())
    yield page
    assert not faults
    page.close()


def test_the_viewer_steps_and_users_text_stays_text(project, browser):
    with opened(browser, project.built / "report" / "report.html") as page:
        assert page.locator("#verdict h2").inner_text().startswith("Can I train on this? Yes, but")
        page.locator("#sequence").select_option("a")
        page.locator("#step").fill("3")
        assert page.locator("#where").inner_text().startswith("a, frame 5")
        assert page.locator("#panels rect:not(.mark)").count() == 3
        shot = cv2.imdecode(np.frombuffer(page.locator("#panels").screenshot(), np.uint8), cv2.IMREAD_COLOR)
        assert (np.abs(shot.astype(int) - (40, 120, 250)).max(axis=2) < 30).sum() > 1000, "the orange square"
        text = page.evaluate("document.body.textContent.split('const clips')[0]")
        assert page.title() == "Squares & co"
        assert f"area: {HOSTILE}" in text
        assert "`" not in text


def test_a_thousand_sequences_on_a_phone(project, browser, tmp_path):
    dataset = Dataset(LocalStore(project.built))
    entry = dataset._index["sequences"]["a"]
    dataset._index["sequences"] = {f"street-{n:04d}": entry | {"rig": f"rig-{n}"} for n in range(1000)}
    dataset.sequences = list(dataset._index["sequences"])
    notes = Notes()
    notes.drop("frames", 1, "frames", "it was `cut`")
    html = render(
        dataset, measure(dataset), Build("many", [Said("frames street-0700", notes), Said("frames street-0701", notes)])
    )
    assert len(html) < 8e6
    (tmp_path / "report.html").write_text(html)
    with opened(browser, tmp_path / "report.html", width=360) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.locator(".sequence:visible").count() == 20
        page.locator("#later").click()
        assert page.locator("#shown").inner_text() == "21 to 40 of 1,000"
        page.locator("#order").select_option("warnings")
        assert page.locator(".sequence .name").first.inner_text() == "street-0700"
        page.locator("#search").fill("street-0999 time: day")
        assert page.locator(".sequence .name").all_inner_texts() == ["street-0999"]
        assert page.locator("#losses + div td").all_inner_texts()[:4] == ["dropped", "frames", "2", "it was cut"]


def test_tables_fit_a_phone_or_show_that_they_scroll(project, browser):
    def right_edge(element):
        box = element.bounding_box()
        return box["x"] + box["width"]

    def has_shadow(frame):
        shot = cv2.imdecode(np.frombuffer(frame.screenshot(), np.uint8), cv2.IMREAD_GRAYSCALE)
        return np.median(shot[:, -2]) < 220

    with opened(browser, project.built / "report" / "report.html", width=390) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert right_edge(page.locator("table", has_text="Median error")) <= 390
        assert right_edge(page.locator("#groups th").nth(1)) <= 390, "a long tag leaves room for figures"

        frame = page.locator(".scroll:has(#groups)")
        assert has_shadow(frame)
        frame.evaluate("frame => frame.scrollTo(frame.scrollWidth, 0)")
        assert right_edge(page.locator("#groups th").last) <= 390
        assert not has_shadow(frame)


def test_the_report_and_the_card_need_only_the_summaries(project, tmp_path):
    for name in ("dataset", "summary", "report"):
        shutil.copytree(project.built / name, tmp_path / name)
    light, whole = Dataset(LocalStore(tmp_path)), project.open()
    assert render(light, measure(light), Build("t")) == render(whole, measure(whole), Build("t"))
    settings = json.loads((project.root / "releases/v1.0.0/manifest.json").read_bytes())["settings"]
    described = json.loads((project.root / "releases/v1.0.0/croissant.json").read_bytes())
    card = dataset_card(
        light, settings["dataset"] | {"version": "v1.0.0", "date": described["datePublished"]}, settings, {}
    )
    assert card == (project.root / "releases/v1.0.0/README.md").read_text()


def test_a_summary_counts_what_is_there(project):
    sequence = project.open().sequence("a")
    sequence.frames = sequence.frames.drop(index=[4, 5]).assign(flags=["dark", "dark", *[""] * 7, "dark"])
    sequence.boxes = sequence.boxes[~sequence.boxes["frame"].isin([4, 5])]
    summary = summarise(sequence)
    assert summary["flags"] == {"dark": {"count": 3, "frames": "0-1, 11"}}
    assert summary["splits"]["train"]["classes"]["pedestrian"][0] == 9
    assert summary["splits"]["train"]["sizes"] == [0, 9, 0, 0, 0, 0, 0], "the square has 12 px"
    assert summary["timeline"]["splits"] == {"train": "999900999999"}
    assert summary["timeline"]["flags"] == {"dark": "990000000009"}
    assert summary["timeline"]["boxes"] == "999900999990"


def test_baselines_of_boxes_and_of_depth_show_their_own_scores(project):
    depth = {"abs_rel": 0.25, "by_tag": {"time: day": {"abs_rel": 0.5}}, "row_mean": {"abs_rel": 0.75}}
    html = render(
        project.open(), measure(project.open()), Build("t", scores={"ramnet": depth, "table": {"rgb": {"ap50": 0.125}}})
    )
    for text in ("abs_rel 0.250", "abs_rel: time: day 0.500", "abs_rel 0.750", "rgb, on all objects", "ap50 0.125"):
        assert text in html


def verdict(source="imported", audit=None, flagged=0, sizes=(0, 0, 1), **boxes_by_split):
    statistics = Statistics(["car", "bus"], {})
    for split, boxes in boxes_by_split.items():
        classes = {name: [count, 0] for name, count in boxes.items()}
        part = {"samples": 10, "labelled": 10, "flagged": flagged, "classes": classes, "sizes": sizes}
        row = {"name": split, "tags": {}, "seconds": 1, "samples": 10, "labelled": 10, "labels": {}}
        statistics.add(row | {"has_frames": False, "sources": {source: sum(boxes.values())}, "splits": {split: part}})
    findings = findings_of(statistics, None, audit)
    return answer(findings)[1], " ".join(finding.text for finding in findings)


def test_the_verdict():
    both = {"car": 500, "bus": 200}
    assert verdict(train=both, val=both, test=both) == ("Yes.", "")
    assert verdict(val=both, test=both)[0] == "Not yet."
    assert verdict(train={}, val=both, test=both)[0] == "Not yet."
    unseen = ("Yes, but mind 1 thing.", "The train split has no box of bus.")
    assert verdict(train={"car": 500}, val=both, test=both) == unseen
    assert "test split is empty" in verdict(train=both, val=both)[1]
    assert "100% of the boxes are model-labelled" in verdict("detected", train=both, val=both, test=both)[1]


def test_the_verdict_minds_many_flags_and_tiny_boxes():
    splits = {split: {"car": 500, "bus": 500} for split in ("train", "val", "test")}
    assert verdict(flagged=1, sizes=[100, 900], **splits) == ("Yes.", "")
    assert verdict(flagged=3, **splits)[1] == "30% of the splits' samples are flagged."
    assert verdict(sizes=[400, 600], **splits)[1].startswith("40% of the boxes are under 8 px")


def test_a_public_verdict_says_nothing_of_withheld_sequences():
    accepted = ["labels north: 3 cars lie outside.", "labels south@right: 7 buses lie outside."]
    public = Verdict(accepted=accepted, unchecked=["labels south: it has 2 boxes."]).without_details_of(["south"])
    assert public.accepted == [accepted[0], "labels south@right: the details are withheld."]
    assert public.unchecked == []


@pytest.mark.parametrize(
    ("precision", "looked_at", "outdated", "expected"),
    [
        (0.95, 10, False, "Yes."),
        (None, 0, False, "Not yet."),
        (0.95, 9, False, "Not yet."),
        (0.0, 10, False, "Not yet."),
        (0.75, 10, False, "Yes, but mind 1 thing."),
        (0.95, 10, True, "Yes, but mind 1 thing."),
    ],
)
def test_the_verdict_believes_the_audit(precision, looked_at, outdated, expected):
    both = {"car": 500, "bus": 200}
    audit = AuditSummary(precision, (0, 1), 0.95, (0, 1), looked_at, 10, 100, None, outdated)
    assert verdict("detected", audit, train=both, val=both, test=both)[0] == expected


def test_a_flag_leads_to_its_worst_sample_with_the_cause_marked(browser, tmp_path):
    """Frames 7 to 9 are dark."""
    project = Project.create(tmp_path / "p", **objects.PLAIN)
    recording = save_tiny(project.raw / "a", frames=16)
    frames = [frame for frame in range(16) if frame not in (7, 8, 9)]
    lefts = 2 * square_at(recording.t_us[frames]) - 0.5
    for frame in (7, 8, 9):
        cv2.imwrite(str(project.raw / "a" / "frames" / f"{frame}.jpg"), recording.frames[frame] // 40)
    objects.save_labels(project.raw / "a", box_table(frame=frames, label="car", x=lefts, y=39.5, w=24, h=24), 16)
    project.describe("a", labels={"path": "labels.json", "view": "frame"})
    project.build("evmill", "stage", "build")
    with opened(browser, project.built / "report" / "report.html") as page:
        assert page.locator("#where").inner_text().startswith("a, frame 7: nearly all of the frame is black")
        slider = page.locator("#step").bounding_box()
        page.locator("#step").fill("7")
        assert page.locator("#step").bounding_box() == slider
        page.locator(".lanes a[data-flag=dark]").click()
        assert "a, frame 7" in page.locator("#enlarged-where").inner_text()
        assert page.locator("#enlarged .mark").count() == 1
        assert page.locator("#enlarged svg").first.bounding_box()["width"] > 1000


def test_a_sample_without_a_flag_is_shown_for_no_cause(project):
    sequence = project.open().sequence("a")
    sequence.frames = sequence.frames.assign(flags=[""] * 9 + ["dark", "", ""])
    previews, _ = draw_previews(sequence)
    worst, *others = previews["samples"]
    assert (worst["frame"], worst["flags"]) == (9, ["dark"])
    assert [sample["flags"] for sample in others] == [[]] * 7


@pytest.mark.parametrize(
    ("outlines", "expected"),
    [
        (["trusted_outline", "supported_outline"], ["where the calibration is trusted"]),
        (["supported_outline"], ["where motion supports the fit"]),
        ([], []),
    ],
)
def test_the_legend_names_the_outline_that_is_drawn(project, tmp_path, outlines, expected):
    for name in ("dataset", "summary"):
        shutil.copytree(project.built / name, tmp_path / name)
    verdict = {"source": "motion"} | dict.fromkeys(outlines, ((5, 5), (60, 5), (60, 40)))
    for path in tmp_path.glob("summary/*/info.json"):
        summary = json.loads(path.read_text())
        if summary["verdict"] is not None:
            path.write_text(json.dumps(summary | {"verdict": verdict}))

    dataset = Dataset(LocalStore(tmp_path))
    html = render(dataset, measure(dataset), Build("t"))
    assert re.findall("where the calibration is trusted|where motion supports the fit", html) == expected


def test_going_back_shows_the_pictures_of_the_sequence_that_is_named(project, browser):
    with opened(browser, project.built / "report" / "report.html") as page:
        page.locator("#sequence").select_option(index=1)
        page.goto("data:text/html,elsewhere")
        page.go_back()
        page.wait_for_timeout(200)
        assert page.locator("#where").inner_text().startswith(page.locator("#sequence").input_value() + ",")


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_the_verdicts_labels_can_be_read(project, browser, scheme):
    with opened(browser, project.built / "report" / "report.html") as page:
        page.emulate_media(color_scheme=scheme)
        shot = page.locator("#verdict li.care > b").first.screenshot()
    levels = cv2.imdecode(np.frombuffer(shot, np.uint8), cv2.IMREAD_COLOR).reshape(-1, 3) / 255
    luminance = ((levels + 0.055) / 1.055) ** 2.4 @ [0.0722, 0.7152, 0.2126]
    assert (luminance.max() + 0.05) / (luminance.min() + 0.05) > 4.5


def test_one_is_singular():
    nouns = ("boxes", "moving boxes", "sequences", "classes")
    assert [counted(1, noun) for noun in nouns] == ["1 box", "1 moving box", "1 sequence", "1 class"]
    assert counted(1200, "boxes") == "1,200 boxes"


def shown(markdown):
    """The text of each paragraph that has no markup, by an independent parser."""
    blocks = [token.children for token in MarkdownIt("gfm-like", {"linkify": False}).parse(markdown) if token.children]
    return ["".join(part.content for part in parts) for parts in blocks if all(p.type == "text" for p in parts)]


@pytest.mark.parametrize(
    "text", ["# a", "- a", "1. a", "12) a", "---", "> a", "a `b` ~~c~~ &amp; \\*", "![a](b)", HOSTILE]
)
def test_markdown_shows_any_text_as_it_is(text):
    assert shown(as_markdown(text)) == [text]
    assert MarkdownIt().render(as_markdown(text)).startswith("<p>")


def test_the_card_escapes_the_description_and_keeps_our_code(project):
    card = (project.root / "releases/v1.0.0/README.md").read_text()
    assert shown(card)[:3] == ["Squares & co v1.0.0", *DESCRIPTION.split("\n\n")]
    assert not re.search(r"<\w", card)
    assert as_markdown_with_code("Set `a_b: <c>` for d_e.") == "Set `a_b: <c>` for d\\_e."
