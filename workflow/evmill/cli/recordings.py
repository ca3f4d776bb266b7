"""inspect."""

from pathlib import Path

from evmill.cli.printing import AsJson, show, warn


def inspect(path: Path, as_json: AsJson = False) -> None:
    """Show what a recording holds: a file, or a sequence's folder."""
    from evmill.recordings import inspection

    summary = inspection.inspect(path)
    if not as_json:
        warn(summary.pop("warnings"))
        del summary["entries"]
    remarks = [] if as_json else summary.pop("remarks")
    show(summary, as_json)
    for remark in remarks:
        print(f"Note: {remark}")
