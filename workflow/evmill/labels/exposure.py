"""Whether a frame is exposed well enough to label."""

from evmill.arrays import Array


def exposure_shares(grey: Array) -> tuple[float, float]:
    """The shares of pixels that are nearly black and nearly white."""
    return float((grey < 16).mean()), float((grey > 250).mean())


def exposure_flags(dark_share: float, bright_share: float) -> list[str]:
    if dark_share > 0.9:
        return ["dark"]
    return ["overexposed"] if bright_share > 0.4 else []
