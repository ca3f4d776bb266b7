"""Calibration, clocks and parallax, against mappings that are known."""

from dataclasses import replace

import numpy as np

from evmill.artifacts.parallax import Parallax
from evmill.calibration.targetless import calibrate, match_scores
from evmill.inputs.calibration.calibration_file import write_calibration
from evmill.simulation.rigs import SimulatedRig
from measuring import scratch, table
from support.project import Project
from support.recordings import from_video, random_rig, trial_rig, video_frames, warped_davis, worst_error_px
from support.side_by_side import Truth

DAVIS = ("ef-davis240-slider/events_chunk.txt", "ef-davis346-road/sample.aedat4", "ef-davis346-robot/davis.aedat4")
SEEDS = range(100, 200)
"""None of these was looked at while the method was made."""


def run():
    trial(SEEDS)
    side_by_side()
    papers_method()
    real_inputs()


def trial(seeds):
    summarise([trial_row(seed) for seed in seeds])


def trial_row(seed):
    """Whether it has a lens; then, unless it is refused, its mean and worst error, its bound and its trusted share."""
    recording = trial_rig(seed).cleaned()
    result, has_lens = (
        calibrate(recording.evidence()),
        any(recording.scenario.frame_lens + recording.scenario.event_lens),
    )
    if result.verdict.objection(1.5):
        return [has_lens, *[np.nan] * 4]
    calibration, verdict = recording.calibration(result), result.verdict
    errors_px = recording.error_px(calibration), worst_error_px(recording, calibration)
    return [has_lens, *errors_px, verdict.error_bound_px, verdict.trusted_share]


def summarise(rows):
    header = ["Rigs", "Count", "Refused", "Error, px", "Worst pixel, px", "Past the bound", "Median trusted share"]
    rows, lines = np.array(rows, float), []
    for name, group in (("Without a lens", rows[rows[:, 0] == 0]), ("With", rows[rows[:, 0] == 1])):
        mean_px, worst_px, bound_px, share = group[np.isfinite(group[:, 1]), 1:].T
        figures = _summary(mean_px), _summary(worst_px), int((worst_px > bound_px).sum()), float(np.median(share))
        lines.append([name, len(group), len(group) - len(share), *figures])
    table(header, lines)


def side_by_side():
    """Whole builds with the default settings."""
    scenes = {
        "Roadside, 25 cm": {"seed": 21, "baseline_m": 0.25},
        "Roadside, 25 cm, night": {"seed": 23, "baseline_m": 0.25},
        "Drive, 15 cm": {"seed": 22, "baseline_m": 0.15, "drives": True},
    }
    with scratch() as folder:
        project = Project.create(folder / "project", labels={"detector": "none"}, event_images={"windows_ms": []})
        project.set(exports=[])
        truths = {}
        for number, (title, scene) in enumerate(scenes.items()):
            recording = random_rig(**scene, seconds=1.6, step_us=10_000, frame_lens=(-0.12, 0.02))
            recording.save(project.raw / f"measured{number}")
            stated = recording.save(project.raw / f"stated{number}", calibration="calibration.yaml")
            write_calibration(stated / "calibration.yaml", SimulatedRig(recording.scenario).calibration)
            truths |= {f"{kind}{number}": (title, kind, Truth(recording.scenario)) for kind in ("measured", "stated")}
        project.run("evmill", "build", "--cores", "1")
        rows = [[title, kind, *_parallax_row(project, name, truth)] for name, (title, kind, truth) in truths.items()]
    table(
        ["Scene", "Calibration", "Boxes before, px", "Boxes after, px", "Pixels before, px", "Pixels after, px"], rows
    )


def _parallax_row(project, name, truth):
    sequence, parallax = project.open().sequence(name), Parallax(project.built / "parallax" / name)
    frames = sequence.frames["frame"].to_numpy()
    boxes = truth.box_errors_px(sequence.calibration, parallax, frames)
    rows = range(0, len(frames), 4)
    pixels = [truth.pixel_errors_px(sequence.calibration, sequence[row].parallax_px, frames[row]) for row in rows]
    return [float(errors_px.mean()) for errors_px in (*boxes, *map(np.concatenate, zip(*pixels, strict=True)))]


def papers_method(seeds=range(30, 36)):
    errors_px = []
    for seed in seeds:
        recording = random_rig(seed, seconds=1.6, step_us=10_000).cleaned()
        evidence = recording.evidence()
        candidates = recording.cluster_candidates(evidence)
        best = candidates[np.argmax(match_scores(evidence, candidates))] if candidates else None
        errors_px.append(np.inf if best is None else recording.view_error_px(best))
    table(["Rigs", "`clusters` over the whole common view, px"], [[len(errors_px), _summary(errors_px)]])


def real_inputs():
    videos = {
        "Highway video": from_video(first=150).cleaned(),
        "Junction video": from_video("video-crossing/ua_detrac.mp4", 100, scale=0.42).cleaned(),
    }
    rows = []
    for name, video in videos.items():
        rows += [_row(f"{name}, k1 = {k1:g}", video.bent(k1) if k1 else video) for k1 in (0, 0.25, -0.25)]
        rows.append(_row(f"{name}, k1 = 0.1, clock 0.4 s off", video.bent(0.1), 413_000))
    for name in DAVIS:
        recording = warped_davis(name).cleaned()
        rows += [_row(f"{name.partition('/')[0]}, k1 = {k1:g}", recording.bent(k1)) for k1 in (0, 0.15)]
    unrelated = video_frames("video-intel/car-detection.mp4", 50, 150)[0]
    rows.append(_row("Unrelated video", replace(videos["Highway video"], frames=unrelated)))
    table(["Input", "Error, px", "Worst pixel, px", "Bound, px", "Clock error, ms"], rows)


def _row(name, recording, offset_us=0):
    recording = replace(recording, t_us=recording.t_us - offset_us)
    result = calibrate(recording.evidence(), recording.offsets_to_try() if offset_us else None)
    if objection := result.verdict.objection(1.5):
        return name, f"Refused: {objection}", "", "", ""
    calibration = recording.calibration(result)
    errors_px = recording.error_px(calibration), worst_error_px(recording, calibration)
    clock_ms = (result.alignment.offset_us - offset_us) / 1000 if offset_us else ""
    return name, *errors_px, result.verdict.error_bound_px, clock_ms


def _summary(errors_px):
    return f"median {np.median(errors_px):.2f}, worst {max(errors_px):.2f}"
