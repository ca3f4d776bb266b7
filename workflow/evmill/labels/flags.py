"""Why a sample may be flagged."""

FLAGS = {
    "missing_events": "the event stream has a hole here",
    "dark": "nearly all of the frame is black",
    "overexposed": "much of the frame is white",
    "doubtful_label": "the detector saw something more, too weakly to label it",
    "unlabelled_motion": "events show something large moving where there is no box",
    "unsupported_label": "a moving box has no events",
}
