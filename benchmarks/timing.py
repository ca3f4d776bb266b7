"""The one timer for kernels. The peers' environment imports it too."""

import time


def cpu_seconds(work, repeats=9):
    """The least of several runs, after one that compiles and warms up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)
