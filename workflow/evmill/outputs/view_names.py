"""Reads the names of views. A sequence's left view has the sequence's name, and its right one is `<name>@right`."""

RIGHT_SUFFIX = "@right"


def sequence_of(name: str) -> str:
    """Gives the sequence that a view belongs to, or a run such as `north@000120`."""
    return name.partition("@")[0]


def is_right(name: str) -> bool:
    """Tells whether a view or a run is of a stereo rig's right side."""
    return name.endswith(RIGHT_SUFFIX)
