"""Writes the benchmark file of a job that the launcher runs, in the format of Snakemake's own."""

import resource
from datetime import timedelta
from pathlib import Path

_KB_PER_MB = 1024
"""Linux gives a process's peak memory in kilobytes."""

_BLOCKS_PER_MB = 2048
"""Linux counts what a process reads and writes in blocks of 512 bytes."""


def write_benchmark(path: Path, wall_s: float, usage: resource.struct_rusage) -> None:
    """Writes a header and one row, separated by tabs. Memory and disk traffic are in MB, and the load is in percent."""
    cpu_s = usage.ru_utime + usage.ru_stime
    columns = {
        "s": f"{wall_s:.4f}",
        "h:m:s": str(timedelta(seconds=int(wall_s))),
        "max_rss": f"{usage.ru_maxrss / _KB_PER_MB:.2f}",
        "max_vms": "NA",
        "max_uss": "NA",
        "max_pss": "NA",
        "io_in": f"{usage.ru_inblock / _BLOCKS_PER_MB:.2f}",
        "io_out": f"{usage.ru_oublock / _BLOCKS_PER_MB:.2f}",
        "mean_load": f"{100 * cpu_s / wall_s:.2f}",
        "cpu_time": f"{cpu_s:.2f}",
    }
    header = "\t".join(columns)
    row = "\t".join(columns.values())
    path.write_text(f"{header}\n{row}\n")
