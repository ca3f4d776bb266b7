"""Says in one sentence how far a rig's alignment, clock and depth may be off."""

from evmill.outputs.report.summary import Summary
from evmill.outputs.report.wording import percent


def rig_sentences(sequences: list[Summary]) -> dict[str, str]:
    """Gives a sentence for each rig that has two kinds of sensor. Each figure is that of its worst sequence."""
    by_rig: dict[str, list[Summary]] = {}
    for row in sequences:
        by_rig.setdefault(row["rig"], []).append(row)
    sentences = {}
    for rig, rows in by_rig.items():
        paired = [row for row in rows if row["verdict"] is not None]
        clauses = [_alignment(paired), _clock(paired)] if paired else []
        if with_depth := [row for row in rows if "depth" in row]:
            clauses.append(_depth(with_depth))
        if clauses:
            text = clauses[0] if len(clauses) == 1 else f"{', '.join(clauses[:-1])}, and {clauses[-1]}"
            sentences[rig] = f"{text[0].upper()}{text[1:]}."
    return sentences


def _alignment(rows: list[Summary]) -> str:
    checks = [row["timing"].get("check", {}) for row in rows]
    if all(check.get("result") == "one sensor" for check in checks):
        return "events and frames come from the same pixels"
    shifts_px = [check["shift_px"] for check in checks if "shift_px" in check]
    bound_px = rows[0]["verdict"].get("error_bound_px")
    if bound_px is not None and bound_px >= max(shifts_px, default=0):
        clause = f"events and frames lie within {bound_px:.1f} px of each other"
    elif shifts_px:
        clause = f"events and frames lie {max(*shifts_px, 0.1):.1f} px apart on average"
    else:
        return "the alignment of events and frames could not be checked"
    moved = [row["parallax"] for row in rows if row.get("parallax", {}).get("corrected")]
    if moved:
        clause += f" once {max(max(-own['low_px'], own['high_px']) for own in moved):.1f} px of parallax is corrected"
    return clause


def _clock(rows: list[Summary]) -> str:
    errors_us = [row["timing"]["error_us"] for row in rows if row["timing"].get("error_us") is not None]
    if not errors_us:
        return "their clocks could not be checked"
    return f"their clocks agree to {max(errors_us) / 1000:.1f} ms{_unless(len(rows) - len(errors_us))}"


def _depth(rows: list[Summary]) -> str:
    shares = [row["depth"]["held_out"]["within_5_percent"] for row in rows if row["depth"].get("held_out")]
    if not shares:
        return "the depth could not be checked"
    clause = f"{percent(min(shares))} of the depth labels should be within 5%"
    is_unchecked = any(row.get("lidar_calibration", {}).get("end", "unchecked") == "unchecked" for row in rows)
    return f"{clause} if the LiDAR's mounting is right, which could not be checked" if is_unchecked else clause


def _unless(unchecked: int) -> str:
    return " where that could be checked" if unchecked else ""
