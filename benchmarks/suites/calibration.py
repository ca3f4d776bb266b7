"""The default calibration beside the paper's, against homographies that are known."""

from dataclasses import replace

import numpy as np

from evmill.calibration import clusters
from evmill.calibration.evidence import FRAME_SIDE
from evmill.calibration.targetless import calibrate, match_scores
from evmill.events.representations import counts
from evmill.geometry.transforms import resizing
from evmill.geometry.warp import grey, shrink
from load import save_load
from measuring import job_usage, scratch, table
from support.project import Project
from support.recordings import from_video, random_rig, video_frames, warped_davis

DAVIS = ("ef-davis240-slider/events_chunk.txt", "ef-davis346-road/sample.aedat4", "ef-davis346-robot/davis.aedat4")


def run():
    with scratch() as folder:
        project = Project.create(folder / "project", labels={"detector": "none"}, event_images={"windows_ms": []})
        project.set(exports=[])
        save_load(project.raw / "load", 60, calibrated=False)
        project.run("evmill", "stage", "build", "--cores", "1")
        print(f"\nA minute of the papers' load calibrates in {job_usage(project)['calibration'][0]:.1f} CPU seconds.")
    header = ["Input", "Default, px", "Refused", "`clusters`, px"]
    parallax = (random_rig(seed, baseline_m=0.1) for seed in range(3))
    table(header, [_row("20 simulated rigs", map(random_rig, range(20))), _row("3 rigs, 10 cm apart", parallax)])
    video = from_video()
    unrelated = replace(video, frames=video_frames("video-intel/car-detection.mp4", 50, 150)[0])
    rows = [_row("video-counting", [video]), *(_row(name.partition("/")[0], [warped_davis(name)]) for name in DAVIS)]
    table(header, [*rows, _row("Unrelated video", [unrelated])])


def _row(name, recordings):
    own_px, refused, theirs_px = zip(*(_errors(recording.cleaned()) for recording in recordings), strict=True)
    return name, _summary(own_px), f"{sum(refused)} of {len(refused)}", _summary(theirs_px)


def _summary(errors_px):
    if len(errors_px) == 1:
        return f"{errors_px[0]:.2f}"
    return f"median {np.median(errors_px):.2f}, worst {max(errors_px):.2f}"


def _errors(recording):
    evidence = recording.evidence()
    result, candidates = calibrate(evidence), list(_cluster_matches(recording, evidence))
    theirs_px = recording.error_px(candidates[np.argmax(match_scores(evidence, candidates))]) if candidates else np.inf
    return recording.error_px(result.alignment.event_H_frame), bool(result.verdict.objection(1.5)), theirs_px


def _cluster_matches(recording, evidence):
    """At the instants that the calibration step takes."""
    for t_us in evidence.subset(12).spans_us[:, 1].tolist():
        last = int(np.searchsorted(recording.t_us, t_us))
        frames = [grey(shrink(frame, FRAME_SIDE)) for frame in recording.frames[max(last - 11, 0) : last + 1]]
        if len(frames) >= 3:
            fired = counts(recording.events.between(t_us - 5000, t_us), recording.size).any(axis=0)
            edges = clusters.frame_edges(frames)
            for found in clusters.match_clusters(clusters.event_edges(fired), edges):
                yield found @ resizing(recording.frame_size, edges.shape[::-1])
