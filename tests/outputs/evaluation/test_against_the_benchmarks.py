"""On seeded random files, the scores are those of pycocotools and of TrackEval's own loader."""

import json

import numpy as np
import pytest
import trackeval
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from evmill.errors import EvmillError, Notes
from evmill.outputs.evaluation.boxes import box_scores
from evmill.outputs.evaluation.pairs import load_pairs
from evmill.outputs.evaluation.tracks import track_scores

COCO_KEYS = ["map", "ap50", "ap75", "ap_small", "ap_medium", "ap_large"]
COCO_KEYS += ["ar1", "ar10", "ar100", "ar_small", "ar_medium", "ar_large"]
MOT_KEYS = {"mota": "MOTA", "motp": "MOTP", "idf1": "IDF1", "idp": "IDP", "idr": "IDR", "hota": "HOTA", "deta": "DetA"}
MOT_KEYS |= {"assa": "AssA", "loca": "LocA", "precision": "CLR_Pr", "recall": "CLR_Re", "mt": "MT", "pt": "PT"}
MOT_KEYS |= {"ml": "ML", "switches": "IDSW", "fp": "CLR_FP", "fn": "CLR_FN", "fragments": "Frag"}


def random_coco(rng):
    """With crowds, `ignore`, masks' areas, tied scores, empty boxes, two videos, and an image of over 100 results."""
    ids, kinds = rng.permutation(90)[:12].tolist(), [3, 17, 5, 40]
    images = [{"id": i, "file_name": f"v{n % 2}/{n // 2}.jpg", "video_id": n % 2} for n, i in enumerate(ids)]
    truth, result = [], []

    def detect(image, kind, box):
        result.append({"image_id": image, "category_id": kind, "bbox": box.round(1).tolist(), "area": 1})
        result[-1]["score"] = round(rng.uniform(-0.1, 1), 1)

    for number in range(1, 70):
        image, kind, is_crowd = int(rng.choice(ids[:10])), int(rng.choice(kinds[:3])), rng.random() < 0.15
        box = np.array([*rng.uniform(0, 300, 2), *rng.uniform(5, 160, 2)]).round(1) * [1, 1, number != 9, 1]
        entry = {"id": number, "image_id": image, "category_id": kind, "bbox": box.tolist(), "iscrowd": int(is_crowd)}
        truth.append(entry | {"area": box[2] * box[3] * rng.uniform(0.3, 1), "ignore": int(rng.random() < 0.1)})
        for _ in range(rng.integers(0, 3)):
            detect(image, kind, box * [1, 1, 0.4, 0.4] if is_crowd else np.abs(box + rng.normal(0, 4, 4)))
    for image in [*rng.choice(ids, 30).tolist(), *[ids[0]] * 110]:
        detect(image, kinds[0] if image == ids[0] else int(rng.choice([*kinds, 99])), rng.uniform(5, 200, 4))
    categories = [{"id": kind, "name": f"kind {kind}"} for kind in kinds]
    return {"info": {}, "images": images, "categories": categories, "annotations": truth}, result


@pytest.mark.parametrize("seed", range(8))
def test_boxes_score_as_in_pycocotools(seed, tmp_path):
    paths = tmp_path / "truth.json", tmp_path / "result.json"
    for path, content in zip(paths, random_coco(np.random.default_rng(seed)), strict=True):
        path.write_text(json.dumps(content))
    truth = COCO(str(paths[0]))
    reference = COCOeval(truth, truth.loadRes(str(paths[1])), "bbox")
    reference.evaluate()
    reference.accumulate()
    reference.summarize()
    scores = box_scores(load_pairs(*paths, Notes()))
    assert [scores[key] for key in COCO_KEYS] == pytest.approx(reference.stats.tolist(), abs=1e-12)
    assert 0.05 < scores["ap50"] < 0.95


def random_mot(rng, benchmark):
    """With every class, flags of 0 and 0.5, visibility, switches, misses, false boxes and empty frames."""
    truth, result = [], []
    for track in range(1, 25):
        kind = 1 if track > 13 else track
        start, step, size = rng.uniform(0, 150, 2), rng.normal(0, 2, 2), rng.uniform(20, 60, 2)
        first, number = int(rng.integers(1, 15)), track
        for frame in (frame for frame in range(first, first + int(rng.integers(3, 15))) if frame != 12):
            box = np.array([*(start + step * frame), *size])
            flag = rng.choice([1, 0, 0.5], p=[0.85, 0.1, 0.05]) if kind in (1, 3) else 0
            rest = [*rng.uniform(-9, 9, 2), 0] if benchmark == "MOT15" else [kind, rng.random()]
            truth.append([frame, track, *box, flag, *rest])
            number += 100 * (rng.random() < 0.1)
            if rng.random() < 0.8:
                result.append([frame, number, *(box + rng.normal(0, 3, 4)), rng.choice([0, 0.4, 1]), -1, -1, -1])
    result += [[frame, 0, *rng.uniform(10, 90, 4), 0.3, -1, -1, -1] for frame in range(1, 31, 2)]
    return truth, result


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("benchmark", ["MOT15", "MOT17", "MOT20"])
def test_tracks_score_as_in_trackeval(benchmark, seed, tmp_path):
    rng, names = np.random.default_rng(seed), [f"{benchmark}-01", f"{benchmark}-02"]
    for name in names:
        files = tmp_path / "gt" / name / "gt" / "gt.txt", tmp_path / "results" / "ours" / "data" / f"{name}.txt"
        for path, rows in zip(files, random_mot(rng, benchmark), strict=True):
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savetxt(path, rows, "%.6g", ",")
        (tmp_path / "gt" / name / "seqinfo.ini").write_text("[Sequence]\nseqLength=30\n")
    folders = {"GT_FOLDER": str(tmp_path / "gt"), "TRACKERS_FOLDER": str(tmp_path / "results"), "SKIP_SPLIT_FOL": True}
    dataset = trackeval.datasets.MotChallenge2DBox(folders | {"BENCHMARK": benchmark, "SEQ_INFO": dict.fromkeys(names)})
    cases = {n: dataset.get_preprocessed_seq_data(dataset.get_raw_seq_data("ours", n), "pedestrian") for n in names}
    reference = {}
    for metric in (trackeval.metrics.CLEAR(), trackeval.metrics.Identity(), trackeval.metrics.HOTA()):
        reference |= metric.combine_sequences({name: metric.eval_sequence(case) for name, case in cases.items()})
    scores = track_scores(load_pairs(tmp_path / "gt", tmp_path / "results" / "ours", Notes()))
    assert scores == pytest.approx({key: np.mean(reference[name]) for key, name in MOT_KEYS.items()}, abs=1e-9)
    assert min(scores["switches"], scores["fp"], scores["fn"]) > 0


def test_a_result_in_a_crowd_is_no_false_track_and_an_id_twice_is_refused(tmp_path):
    boxes = [{"bbox": [0, 0, 10, 10], "track_id": 1}, {"bbox": [50, 50, 90, 90], "iscrowd": 1}]
    annotations = [{"image_id": 1, "category_id": 1} | box for box in boxes]
    truth = {"images": [{"id": 1, "frame": 0}], "categories": [{"id": 1, "name": "car"}], "annotations": annotations}
    (tmp_path / "truth.json").write_text(json.dumps(truth))
    (tmp_path / "result.txt").write_text("1,4,1,1,10,10\n1,5,60,60,10,10\n1,6,200,60,10,10\n")
    scores = track_scores(load_pairs(tmp_path / "truth.json", tmp_path / "result.txt", Notes()))
    assert (scores["fp"], scores["fn"]) == (1, 0)
    (tmp_path / "result.txt").write_text("1,4,1,1,10,10\n1,4,200,60,10,10\n")
    with pytest.raises(EvmillError, match="result has the track id 4 twice"):
        track_scores(load_pairs(tmp_path / "truth.json", tmp_path / "result.txt", Notes()))
