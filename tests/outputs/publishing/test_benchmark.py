"""A release with withheld labels: its publications, its citation, and the scoring of submissions."""

import json
import shutil
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

import evmill
from evmill.dataset.torch_dataset import SampleDataset
from evmill.errors import EvmillError, Notes
from evmill.outputs.evaluation.boxes import box_scores
from evmill.outputs.evaluation.pairs import load_pairs
from evmill.outputs.evaluation.tracks import track_scores
from evmill.outputs.publishing.publish import publish_release
from support.project import Project
from support.published import release, save_labelled, with_remote
from support.shared import need, real

ODD = "=van,\nor bus"
PAPER = "@article{squares27,\n  title = {Squares},\n  year = {2027}\n}"
AUTHORS = ["Ada van Beek", {"name": "Ng, Li & Co", "affiliation": "A lab", "orcid": "0000-0002-1825-0097"}]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return released_benchmark(tmp_path_factory.mktemp("benchmark"))


def released_benchmark(folder, **label_settings):
    """`0001` is for training, `south` for testing, and `long` is divided by time."""
    project = with_remote(
        folder,
        dataset={"name": "50% squares", "authors": AUTHORS, "citation": PAPER, "doi": "https://doi.org/10.5281/z.1"},
        labels={"classes": ["car", ODD, "bus"], **label_settings},
        event_images={"windows_ms": [30]},
        splits={"sequences": {"0001": "train", "south": "test"}},
        exports=["yolo", "coco", "mot", "prophesee"],
        publish={"withhold": "test"},
    )
    save_labelled(project.raw / "0001", 0, ODD, tags={"time": "day"})
    save_labelled(project.raw / "south", 1, "bus", tags={"time": "night"})
    save_labelled(project.raw / "long", 2, "car", frames=70)
    labels = json.loads((project.raw / "long" / "labels.json").read_text())
    for box in labels["annotations"]:
        box["track_id"] = 1 + box["image_id"] // 5
    (project.raw / "long" / "labels.json").write_text(json.dumps(labels))
    (project.root / "card.md").write_text("## Ethics\n\nNo square was *harmed*.\n", encoding="utf-16")
    release(project, "v1.0.0")
    return project


@pytest.fixture(scope="module")
def published(project, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    for layout in ("huggingface", "archives", "scoring"):
        publish_release(project.root, "v1.0.0", folder / layout, layout, raw=layout != "scoring")
    return folder


@pytest.mark.parametrize("layout", ["huggingface", "archives"])
def test_a_publication_has_the_test_inputs_and_only_the_other_labels(project, published, layout):
    ours, theirs = project.open(), evmill.open_dataset(published / layout)
    pd.testing.assert_frame_equal(theirs.splits, ours.splits)
    assert set(ours.splits.query("sequence == 'long'")["split"]) == {"train", "val", "test"}
    for name in ours.sequences:
        own, public = ours.sequence(name), theirs.sequence(name)
        shown = own.frames["frame"][own.splits.isin(["train", "val"])]
        pd.testing.assert_frame_equal(public.boxes, own.boxes[own.boxes["frame"].isin(shown)].reset_index(drop=True))
        assert public.frames["frame"][public.frames["labelled"]].tolist() == shown.tolist()
        last = own[-1]
        assert (public[-1].frame, public[-1].rgb.tolist()) == (last.frame, last.rgb.tolist())
        assert public.events(0, 2**40).tolist() == own.events(0, 2**40).tolist()
        windows = public.windows(30)
        assert windows.frames["sample"][windows.boxes["frame"]].isin(shown).all()
    assert len(SampleDataset(theirs, "test", labels=None)) == (ours.splits["split"] == "test").sum()
    assert SampleDataset(theirs, "train", sequences="0001")[0]["classes"].tolist() == [theirs.classes.index(ODD)]


@pytest.mark.parametrize("layout", ["huggingface", "archives"])
def test_nothing_else_in_a_publication_tells_of_withheld_labels(published, layout):
    folder = published / layout
    card = (folder / "README.md").read_text()
    assert "| test | 2 |" in card
    assert "| withheld | withheld | withheld |" in card
    assert "| time: night | 1 | 12 | 0 / 0 | 0 / 0 | 0 / 0 |" in card
    assert not (folder / "report.html").exists()
    assert "sequences" not in json.loads((folder / "manifest.json").read_text())
    raw = [path.name.partition(".")[0] for path in folder.glob("archives/*.raw.tar")]
    assert raw + [path.parent.name for path in folder.glob("sequences/*/raw")] == ["0001"]


def test_labels_that_are_withheld_today_stay_out_of_an_earlier_release(project, tmp_path):
    clone = project.clone(tmp_path / "clone")
    clone.set(publish={"withhold": ["train"]})
    clone.run("evmill", "publish", "v1.0.0", "../out", "--as", "archives", "--most-files", "15")
    dataset = evmill.open_dataset(tmp_path / "out")
    assert dataset.withheld == ["train", "test"]
    assert len(dataset.sequence("0001").boxes) == 0
    assert dataset.sequence("south")[3].rgb.any()
    assert len([path for path in (tmp_path / "out").iterdir() if path.is_file()]) <= 15
    assert len(list((tmp_path / "out").rglob("*.tar"))) == 2


def test_names_stay_what_they_are(project, published):
    boxes = pd.read_parquet(published / "archives/boxes.parquet")
    assert boxes.loc[0, ["sequence", "label"]].tolist() == ["0001", ODD]
    with tarfile.open(published / "archives/archives/0001.labels.tar") as archive:
        assert pd.read_csv(archive.extractfile("0001/boxes.csv"))["label"][0] == f"'{ODD}"
    assert (project.built / "exports/prophesee/classes.txt").read_text().splitlines()[7:] == ["object", "=van, or bus"]


def test_the_authors_and_the_users_sections_reach_the_card_and_the_citations(project, published):
    for folder in (project.root / "releases/v1.0.0", published / "archives"):
        card, entries = (folder / "README.md").read_text(), (folder / "CITATION.bib").read_text()
        assert "## Ethics\n\nNo square was *harmed*." in card
        assert "Ada van Beek; Ng, Li &amp; Co (A lab)." in card
        assert entries.startswith(PAPER)
        assert r"author = {van Beek, Ada and Ng, Li \& Co}" in entries
        assert r"title = {{50\% squares}}" in entries
        assert "    @misc{50_squares_v1_0_0," in card
        citation = yaml.safe_load((folder / "CITATION.cff").read_text())
        assert (citation["doi"], citation["authors"][0]["family-names"]) == ("10.5281/z.1", "van Beek")
        described = json.loads((folder / "croissant.json").read_text())
        assert (described["citeAs"], described["creator"][0]["name"]) == (PAPER, "Ada van Beek")


def scores(truth, result, kind=box_scores, split=None):
    return kind(load_pairs(truth, result, Notes(), split=split))


def pycocotools_scores(truth, results):
    true_boxes = COCO(truth)
    evaluation = COCOeval(true_boxes, true_boxes.loadRes(results), "bbox")
    evaluation.evaluate()
    evaluation.accumulate()
    evaluation.summarize()
    return evaluation.stats[:3].tolist()


def noisy_results(project):
    """Gives COCO results for the test split, by id and as Ultralytics names them."""
    content, rng = json.loads((project.built / "exports/coco/test.json").read_text()), np.random.default_rng(0)
    names = {image["id"]: Path(image["file_name"]).stem for image in content["images"]}
    results = [
        {key: box[key] for key in ("image_id", "category_id")}
        | {"bbox": (box["bbox"] + rng.normal(0, 1.5, 4)).tolist(), "score": rng.random()}
        for box in content["annotations"] * 2
    ]
    return results, [entry | {"image_id": names[entry["image_id"]]} for entry in results]


def save_as_text(named, folder):
    folder.mkdir()
    for entry in named:
        left, top, width, height = np.array(entry["bbox"]) / [96, 64, 96, 64]
        row = [entry["category_id"] - 1, left + width / 2, top + height / 2, width, height, entry["score"]]
        with (folder / f"{entry['image_id']}.txt").open("a") as file:
            print(*row, file=file)
    return folder


def test_each_form_of_submission_gets_the_score_of_pycocotools(project, published, tmp_path):
    results, named = noisy_results(project)
    (tmp_path / "ids.json").write_text(json.dumps(results))
    (tmp_path / "names.json").write_text(json.dumps(named))
    expected = pycocotools_scores(project.built / "exports/coco/test.json", results)
    assert 0.1 < expected[0] < 0.9
    for result in (tmp_path / "ids.json", tmp_path / "names.json", save_as_text(named, tmp_path / "labels")):
        for found in (scores(published / "scoring", result), scores(project.root, result, split="test")):
            assert [found[key] for key in ("map", "ap50", "ap75")] == pytest.approx(expected, abs=1e-9)
    project.run(
        "evmill", "evaluate", "boxes", ".", tmp_path / "ids.json", "--split", "test", "--rev", "v1.0.0", "--json"
    )
    assert json.loads(project.stdout)["map"] == pytest.approx(expected[0])


def test_a_submission_gains_nothing_by_calling_every_box_an_object(project, published, tmp_path):
    truth = project.built / "exports/coco/test.json"
    content = json.loads(truth.read_text())
    ids = {category["name"]: category["id"] for category in content["categories"]}
    results = [
        {"image_id": box["image_id"], "category_id": ids["object"], "bbox": box["bbox"], "score": 1}
        for box in content["annotations"]
    ]
    path = tmp_path / "results.json"
    path.write_text(json.dumps(results))
    assert pycocotools_scores(truth, results) == [0, 0, 0]

    for source in (published / "scoring", truth):
        notes = Notes()
        assert box_scores(load_pairs(source, path, notes))["map"] == 0
        assert "--any-class" in notes.notices[-1]
        assert box_scores(load_pairs(source, path, Notes(), any_class=True))["map"] == pytest.approx(1)


def test_tracks_and_prophesee_arrays_are_scored_by_their_runs(project, published, tmp_path):
    for run in (project.built / "exports/mot/all-test").iterdir():
        shutil.copyfile(run / "gt/gt.txt", tmp_path / f"{run.name}.txt")
    assert scores(published / "scoring", tmp_path, track_scores)["hota"] == pytest.approx(1)
    (tmp_path / "long.txt").unlink()
    with pytest.raises(EvmillError, match="Missing: there is no file for long"):
        scores(published / "scoring", tmp_path, track_scores)
    (tmp_path / "arrays").mkdir()
    for file in project.built.glob("exports/prophesee/test/*_bbox.npy"):
        boxes = np.load(file)
        boxes["t"] += 3000
        np.save(tmp_path / "arrays" / file.name, boxes)
    found = scores(published / "scoring", tmp_path / "arrays")
    assert (found["recall"], found["ap75"]) == (1, pytest.approx(1))


def test_a_faulty_submission_is_refused_with_all_of_its_faults(project, published, tmp_path):
    named = [entry for entry in noisy_results(project)[1] if entry["image_id"].startswith("south")]
    odd = [named[0] | {"image_id": "0001_000003"}, named[0] | {"category_id": 0}, named[0] | {"bbox": [1, 2, 3]}]
    (tmp_path / "results.json").write_text(json.dumps(odd + named))
    with pytest.raises(EvmillError, match=r"(?s)Extra: entry 1.*entry 2 has the class 0.*entry 3 needs.*Missing.*long"):
        scores(published / "scoring", tmp_path / "results.json")
    folder = save_as_text(named, tmp_path / "labels")
    (folder / "south_000099.txt").touch()
    with pytest.raises(EvmillError, match=r"(?s)Extra: .*south_000099.*Missing.*long"):
        scores(published / "scoring", folder)
    for number in (1, 2):
        (folder / f"south_00000{number}.txt").write_text("0 0.5 0.5 oops 0.1\n")
    with pytest.raises(EvmillError, match=r"(?s)Malformed: .*south_000001.*Malformed: .*south_000002"):
        scores(published / "scoring", folder)
    with pytest.raises(EvmillError, match="withholds the labels of test"):
        scores(published / "archives", folder, split="test")


TRAIN = """
from ultralytics import YOLO
import sys
model = YOLO(sys.argv[1])
model.train(data="yolo/data.yaml", epochs=1, imgsz=96, workers=0, plots=False, amp=False, project=sys.argv[2])
model.val(data="yolo/data.yaml", split="test", imgsz=96, workers=0, plots=False, conf=1e-5, max_det=50, save_json=True,
          project=sys.argv[2], name="test")
"""


@pytest.mark.long
def test_ultralytics_learns_from_the_publication_alone_and_gets_the_score_of_pycocotools(tmp_path_factory, tmp_path):
    """After one epoch the model knows only the first class. Without a detector, that is `car` and not `object`."""
    project = released_benchmark(tmp_path_factory.mktemp("named"), detector="none")
    published = tmp_path_factory.mktemp("named-out")
    for layout in ("huggingface", "scoring"):
        publish_release(project.root, "v1.0.0", published / layout, layout)

    outsider = Project(tmp_path, YOLO_CONFIG_DIR=str(tmp_path))
    outsider.run("evmill", "export", published / "huggingface", "yolo", "--format", "yolo")
    assert not list(tmp_path.glob("yolo/sequences/south/labels/*.txt"))
    (tmp_path / "Ultralytics").mkdir()
    (tmp_path / "Ultralytics/Arial.ttf").touch()  # or Ultralytics would download it
    outsider.run(sys.executable, "-c", TRAIN, real("weights/yolov8n-coco.pt"), tmp_path / "runs")
    predictions = tmp_path / "runs/test/predictions.json"
    outsider.run("evmill", "evaluate", "boxes", published / "scoring", predictions, "--json")
    truth = project.built / "exports/coco/test.json"
    ids = {Path(image["file_name"]).stem: image["id"] for image in json.loads(truth.read_text())["images"]}
    results = [entry | {"image_id": ids[entry["image_id"]]} for entry in json.loads(predictions.read_text())]
    found = json.loads(outsider.stdout)
    assert found["ap50"] > 0
    assert [found[key] for key in ("map", "ap50", "ap75")] == pytest.approx(
        pycocotools_scores(truth, results), abs=1e-9
    )


def test_figures_count_what_is_there_and_leave_withheld_labels_out(project, tmp_path):
    project.run("evmill", "figures", tmp_path / "public")
    project.run("evmill", "figures", tmp_path / "all", "--with-withheld", "--rev", "v1.0.0")
    public, whole = (pd.read_csv(tmp_path / name / "tables/classes.csv", index_col=0) for name in ("public", "all"))
    assert whole.loc["bus", ["Train", "Test"]].tolist() == [0, 11]
    assert (public.index.tolist(), set(public["Test"])) == (["car", f"'{ODD}"], {"withheld"})
    sequences = pd.read_csv(tmp_path / "public/tables/sequences.csv", index_col=0)
    assert sequences["Boxes"].tolist() == ["11", "withheld", "withheld"]
    tracks = pd.read_csv(tmp_path / "all/tables/tracks.csv", index_col=0)
    assert tracks.loc["bus"].tolist() == [1, 11, 0.4, 0.4]
    sensors = (tmp_path / "all/tables/sensors.csv").read_text().splitlines()
    assert sensors[1:] == ["Event camera,96x64,,3", "Frame camera,192x128,25.0,3"]
    assert sorted(path.stem for path in tmp_path.glob("public/samples/*")) == ["0001", "long"]
    assert len(list(tmp_path.glob("all/charts/*.pdf"))) == len(list(tmp_path.glob("all/charts/*.svg"))) == 4


@pytest.mark.long
def test_the_tables_and_the_citation_compile(project, tmp_path):
    need(shutil.which("pdflatex") and shutil.which("bibtex"), "pdflatex and bibtex")
    clone = project.copy(tmp_path / "project")
    clone.describe("0001", tags={"odd": r"[a]_b & 5% #1 {x} ~^ \ $ <|> *--"})
    clone.build()
    clone.run("evmill", "figures", tmp_path)
    shutil.copyfile(project.root / "releases/v1.0.0/CITATION.bib", tmp_path / "data.bib")
    body = [rf"\input{{tables/{path.name}}}\par" for path in tmp_path.glob("tables/*.tex")]
    body += [rf"\includegraphics{{charts/{path.name}}}\par" for path in tmp_path.glob("charts/*.pdf")]
    body += [r"\nocite{50_squares_v1_0_0}\bibliographystyle{plain}\bibliography{data}"]
    head = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "paper.tex").write_text("\n".join([head, *body, r"\end{document}"]))
    latex = ("pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper")
    for command in (latex, ("bibtex", "paper"), latex):
        Project(tmp_path).run(*command)
    assert len(body) == 11


@pytest.mark.long
def test_the_citation_file_passes_its_schema(project, tmp_path):
    """The schema comes from the wheel of the format's own converter, which cannot be installed beside evmill."""
    import jsonschema

    Project(tmp_path).run(
        sys.executable, "-m", "pip", "download", "--no-deps", "--disable-pip-version-check", "cffconvert"
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        schema = json.loads(wheel.read("cffconvert/schemas/1.2.0/schema.json"))
    jsonschema.validate(yaml.safe_load((project.root / "releases/v1.0.0/CITATION.cff").read_text()), schema)
