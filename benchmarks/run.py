"""Runs the benchmarks that are named, or all of them, and prints each one's tables as Markdown."""

import os
import sys
from importlib import import_module
from pathlib import Path

NAMES = sorted(path.stem for path in (Path(__file__).parent / "suites").glob("[a-z]*.py"))


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose among {', '.join(NAMES)}.")
    os.environ |= {"DVC_NO_ANALYTICS": "1", "YOLO_OFFLINE": "1", "OPENBLAS_NUM_THREADS": "1"}
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import pytest

    for name in names or NAMES:
        print(f"\n## {name}", flush=True)
        try:
            import_module(f"suites.{name}").run()
        except pytest.skip.Exception as reason:
            print(f"\nThe rest is skipped: it {reason}.")


if __name__ == "__main__":
    main(sys.argv[1:])
