"""A simulated stereo drive with CoSEC's sensors, scaled to that dataset's 128 sequences and 3,658 s."""

from measuring import job_usage, scratch, table
from support.project import Project

SECONDS = 1.5
DRIVE = {"scene": "drive", "stereo": True, "seconds": SECONDS, "frame_hz": 30, "step_ms": 20}
SENSORS = {"event_size": [1280, 720], "frame_size": [2048, 1536]}
ONCE = ("simulate", "calibration", "dataset", "report")


def run():
    with scratch() as folder:
        for name, drive in (("warm", DRIVE | {"seconds": 0.4}), ("ride", DRIVE | SENSORS)):
            project = Project.create(folder / name, simulate={name: drive}, labels={"detector": "none"}, exports=[])
            project.run("evmill", "stage", "build")
        rows, scale = [], 3658 / SECONDS
        for rule, (cpu_s, peak_mb) in job_usage(project).items():
            if rule not in ONCE:
                sizes = [path.stat().st_size for path in (project.built / rule).rglob("*") if path.is_file()]
                rows.append((rule, cpu_s * scale / 3600, sum(sizes) * scale / 1e9, 128 * len(sizes), peak_mb))
        table(["Rule", "CPU hours", "GB", "Files", "Peak MB"], rows)
        sequence = project.open().sequence("ride")
        rate = sequence.info("events")["count"] / SECONDS / 1e6
        print(f"\nA camera gives {rate:.1f} million events a second, and the grid is {sequence.calibration.grid_size}.")
