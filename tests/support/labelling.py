"""Measures of the label policies, on simulated truth seen through a degraded detector."""

from functools import cache

import cv2
import numpy as np

from evmill.arrays import Events
from evmill.config.labels import LabelSection
from evmill.events.representations import NO_EVENT, grey
from evmill.inputs.boxes.corrections_file import ReviewedBox
from evmill.labels.motion import movement
from evmill.labels.policy import Policy, Timeline, label_by_fusion, label_detections
from evmill.labels.reviewing.audit import count_right, ratio_with_interval
from evmill.labels.table import BOX, box_table, join, named, rows_by_frame
from evmill.labels.tracking.tracks import with_track_ids
from evmill.outputs.evaluation.boxes import box_scores
from evmill.outputs.evaluation.pairs import BoxPairing
from evmill.simulation.rigs import Scenario, SimulatedRig
from support.recordings import verdicts_of

SIZE = (480, 360)
CLASSES = ["car", "truck", "bus", "pedestrian"]


@cache
def scene(seed, seconds=4.0, people_wait=False, **more):
    """A rig whose two cameras share one grid, and the true boxes of objects that mostly cover 150 px or more."""
    rig = SimulatedRig(
        Scenario(seconds, seed, frame_size=SIZE, event_size=SIZE, scale=1, turn_deg=(0, 0, 0), step_us=10_000, **more)
    )
    if people_wait:
        for body in [body for body in rig.street.bodies if body.label == "pedestrian"][::2]:
            body.speed_m_s, body.velocity = 0, np.zeros(3)
    rows = [
        (frame, t_us, *box)
        for frame, t_us in enumerate(rig.frame_times_us.tolist())
        for box in rig.true_boxes(t_us, rig.view(t_us, True))
    ]
    names = ["frame", "t_us", "track_id", "label", *BOX, "moving"]
    timeline = Timeline(np.arange(len(rig.frame_times_us)), rig.frame_times_us, np.ones(len(rig.frame_times_us), bool))
    truth = box_table(**dict(zip(names, zip(*rows, strict=True), strict=True)))
    is_large = (truth["w"] * truth["h"]).groupby(truth["track_id"]).transform("median") >= 150
    return rig, truth[is_large].reset_index(drop=True), timeline


def degraded(truth, timeline, seed, score=0.78, miss=0.1, false_per_frame=0.6, false_score=(0.15, 0.83), jitter=0.03):
    """Scores vary by object and by frame. False boxes last one to four frames, and 5% of classes are wrong."""
    rng = np.random.default_rng(seed)
    ease = dict(zip(truth["track_id"].unique(), rng.normal(0, 0.06, truth["track_id"].nunique()), strict=True))
    found = truth[rng.random(len(truth)) > miss].assign(track_id=-1, ease=lambda rows: truth["track_id"].map(ease))
    found["confidence"] = np.clip(score + found.pop("ease") + rng.normal(0, 0.12, len(found)), 0.05, 0.99)
    found[BOX] += rng.normal(0, jitter, (len(found), 4)) * np.tile(found[["w", "h"]], 2)
    found["label"] = np.where(rng.random(len(found)) < 0.05, rng.choice(CLASSES, len(found)), found["label"])
    ghosts = []
    for first in rng.integers(0, len(timeline.frames), round(false_per_frame * len(timeline.frames) / 2.5)):
        frames = timeline.frames[first : first + rng.integers(1, 5)]
        box = np.array([*rng.uniform(0, [420, 310]), *rng.uniform(15, 60, 2)]) + rng.normal(0, 1, (len(frames), 4))
        scores = rng.uniform(*false_score, len(frames))
        ghosts.append(
            box_table(frame=frames, t_us=timeline.t_us[frames], label="car", confidence=scores, **named(BOX, box))
        )
    return join([found, *ghosts])


def rates(pairs):
    scores = box_scores([BoxPairing(truth, result.assign(track_id=-1)) for truth, result in pairs])
    false = round((1 - scores["precision"]) * scores["result_boxes"])
    return {"precision": scores["precision"], "recall": scores["recall"], "false": false}


def policy_of(**settings):
    """As params.yaml would give it."""
    return Policy.of(LabelSection(**settings))


def policy_scores(seeds, **policy):
    pairs = []
    for seed in seeds:
        _, truth, timeline = scene(seed)
        pairs.append((truth, label_detections(degraded(truth, timeline, seed), timeline, policy_of(**policy))[0]))
    return rates(pairs)


def fusion_scores(seeds):
    """At night the RGB detector is unsure and sees ghosts; the event detector finds only what moves."""
    results = {"rgb": [], "slf": [], "stlf": []}
    for seed in seeds:
        _, truth, timeline = scene(seed, night=True)
        rgb = degraded(truth, timeline, seed, score=0.6, miss=0.35, false_per_frame=1.5, false_score=(0.3, 0.75))
        event = degraded(
            truth[truth["moving"]], timeline, seed + 100, score=0.65, miss=0.2, false_per_frame=0.05, jitter=0.05
        )
        results["rgb"].append((truth, rgb[rgb["confidence"] >= 0.3]))
        for fusion in ("slf", "stlf"):
            results[fusion].append((truth, label_by_fusion(rgb, event, timeline, policy_of(fusion=fusion))))
    return {name: rates(pairs) for name, pairs in results.items()}


def moving_flag_results(seed, seconds=2.0, **more):
    """The true and the decided flag of each jittered box, tracked by evmill's own tracker."""
    rig, truth, timeline = scene(seed, seconds, **more)
    boxes = truth.copy()
    boxes[BOX] += np.random.default_rng(seed).normal(0, 0.03, (len(boxes), 4)) * np.tile(boxes[["w", "h"]], 2)
    boxes = with_track_ids(boxes, timeline.frames, "emot", 12, 0.5)
    frames = [cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) for frame in rig.frames()]
    events = Events.allocate(0)  # a travelling camera's count for nothing
    if not more.get("drives"):
        events = Events.join([part for _, part, _ in rig.events()])
        events = events[verdicts_of(events, SIZE) == 0]
    open_shares = np.ones(len(boxes))
    flow, support = np.zeros(len(boxes), movement.FLOW_DTYPE), np.zeros(len(boxes))
    for frame, rows in rows_by_frame(boxes).items():
        other = frame + 2 if frame + 2 < len(frames) else frame - 2
        places, t_us = boxes[BOX].to_numpy()[rows], timeline.t_us[frame]
        flow[rows] = movement.flow_evidence(places, frames[frame], frames[other], 0.08, rig.calibration.frame_camera.K)
        fired = grey(events.between(t_us - 10_000, t_us + 10_000), SIZE) != NO_EVENT
        support[rows] = movement.event_support(places, fired)
        open_shares[rows] = movement.open_shares(places, SIZE)
    decided, t_us = np.zeros(len(boxes), bool), boxes["t_us"].to_numpy()
    for rows in boxes.groupby("track_id").indices.values():
        evidence = boxes[BOX].to_numpy()[rows], flow[rows], support[rows], open_shares[rows]
        decided[rows] = movement.moves_in_pictures(t_us[rows], *evidence)
    return truth["moving"].to_numpy(), decided


def audit_coverage(pairs, count, draws):
    """Truth stands in for the reviewer of each (truth, labels)."""

    def boxes_at(table, frame):
        rows = table[table["frame"] == frame]
        return [ReviewedBox(-1, label, box) for label, box in zip(rows["label"], rows[BOX].to_numpy(), strict=True)]

    counts = [
        count_right(boxes_at(labels, frame), boxes_at(truth, frame))
        for truth, labels in pairs
        for frame in range(truth["frame"].max() + 1)
    ]
    return interval_coverage(np.array(counts, float), count, draws)


def interval_coverage(counts, count, draws):
    """How often the intervals of precision and of recall hold the true value, and their mean widths."""
    rng, held, widths = np.random.default_rng(0), [], []
    for _ in range(draws):
        drawn = counts[rng.choice(len(counts), count, replace=False)]
        for column in (1, 2):
            low, high = ratio_with_interval(drawn[:, 0], drawn[:, column])[1] or (0, 1)
            held.append(low <= counts[:, 0].sum() / counts[:, column].sum() <= high)
            widths.append(high - low)
    return *np.reshape(held, (-1, 2)).mean(axis=0), *np.reshape(widths, (-1, 2)).mean(axis=0)
