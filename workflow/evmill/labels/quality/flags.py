"""Why a sample may be flagged, and what the detectors without weights cannot label."""

from evmill.errors import Check

FLAGS = {
    "missing_events": "the event stream has a hole here",
    "repeated_frame": "the frame repeats the one before it, while the events show motion",
    "dark": "nearly all of the frame is black",
    "overexposed": "much of the frame is white",
    "doubtful_label": "the detector saw something more, too weakly to label it",
    "unlabelled_motion": "something moves where there is no box",
    "unsupported_label": "a moving box has no events",
}
"""The meaning of each flag, as users are told it."""

UNSOUND: tuple[Check, ...] = ("missing_events", "repeated_frame")
"""The flags that keep a sample out of the splits, unless its sequence has them under `accept`."""

MOTION_LIMITS = (
    "Without weights, labels come from `motion`. It gives no classes, misses whatever never moves, may merge objects "
    "that stay close together, takes in hard shadows, and labels nothing while the camera moves."
)
"""The note that users get when labels come from motion in the frames."""

CLUSTER_LIMITS = (
    "Without event weights, labels come from clusters of events. They have no classes, miss whatever stands or moves "
    "slowly, merge objects that are close together, and need a fixed camera."
)
"""The note that users get when labels come from clusters of events."""
