"""Says in one sentence how far a rig's alignment, clock and depth may be off."""

from evmill.outputs.report.summary import Summary
from evmill.outputs.report.wording import percent

_LEAST_SHIFT_PX = 0.1
"""A smaller shift is printed as this, so that the sentence never claims 0.0 px."""


def rig_sentences(sequences: list[Summary]) -> dict[str, str]:
    """Gives a sentence for each rig that has two kinds of sensor. Each figure is that of its worst sequence."""
    by_rig: dict[str, list[Summary]] = {}
    for summary in sequences:
        by_rig.setdefault(summary["rig"], []).append(summary)

    sentences = {}
    for rig, summaries in by_rig.items():
        clauses = []
        if with_both_cameras := [summary for summary in summaries if summary["verdict"] is not None]:
            clauses += [_alignment(with_both_cameras), _clock(with_both_cameras)]
        if with_depth := [summary for summary in summaries if "depth" in summary]:
            clauses.append(_depth(with_depth))
        if clauses:
            sentences[rig] = _as_sentence(clauses)
    return sentences


def _as_sentence(clauses: list[str]) -> str:
    """Joins clauses with commas and a last `and`, and gives them a capital and a full stop."""
    *others, last = clauses
    text = f"{', '.join(others)}, and {last}" if others else last
    return f"{text[0].upper()}{text[1:]}."


def _alignment(summaries: list[Summary]) -> str:
    """Says how far events and frames lie apart: by the calibration's bound, unless a check measured more."""
    checks = [summary["timing"].get("check", {}) for summary in summaries]
    if all(check.get("result") == "one sensor" for check in checks):
        return "events and frames come from the same pixels"

    shifts_px = [check["shift_px"] for check in checks if "shift_px" in check]
    bound_px = summaries[0]["verdict"].get("error_bound_px")
    if bound_px is not None and bound_px >= max(shifts_px, default=0):
        clause = f"events and frames lie within {bound_px:.1f} px of each other"
    elif shifts_px:
        clause = f"events and frames lie {max(*shifts_px, _LEAST_SHIFT_PX):.1f} px apart on average"
    else:
        return "the alignment of events and frames could not be checked"

    parallax_px = _largest_corrected_parallax_px(summaries)
    if parallax_px is not None:
        clause += f" once {parallax_px:.1f} px of parallax is corrected"
    return clause


def _largest_corrected_parallax_px(summaries: list[Summary]) -> float | None:
    """Gives the largest correction of parallax in either direction, or None if none was made."""
    corrections_px = []
    for summary in summaries:
        parallax = summary.get("parallax", {})
        if parallax.get("corrected"):
            corrections_px += [-parallax["low_px"], parallax["high_px"]]
    return max(corrections_px, default=None)


def _clock(summaries: list[Summary]) -> str:
    """Says how well the two cameras' clocks agree."""
    errors_us = [summary["timing"].get("error_us") for summary in summaries]
    known_us = [error_us for error_us in errors_us if error_us is not None]
    if not known_us:
        return "their clocks could not be checked"
    clause = f"their clocks agree to {max(known_us) / 1000:.1f} ms"
    if len(known_us) < len(summaries):
        clause += " where that could be checked"
    return clause


def _depth(summaries: list[Summary]) -> str:
    """Says what share of the depth labels is close to a held-out sweep, and whether that rests on a guess."""
    held_out = [summary["depth"].get("held_out") for summary in summaries]
    shares = [figures["within_5_percent"] for figures in held_out if figures]
    if not shares:
        return "the depth could not be checked"
    clause = f"{percent(min(shares))} of the depth labels should be within 5%"
    mountings = [summary.get("lidar_calibration", {}).get("end", "unchecked") for summary in summaries]
    if "unchecked" in mountings:
        clause += " if the LiDAR's mounting is right, which could not be checked"
    return clause
