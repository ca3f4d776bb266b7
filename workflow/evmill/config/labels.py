"""Settings of detectors, trackers and late fusion."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evmill import plugins
from evmill.config.fields import LISTED, Device, Share, Text
from evmill.config.schema import Section

Flag = Literal[
    "missing_events",
    "repeated_frame",
    "dark",
    "overexposed",
    "doubtful_label",
    "unlabelled_motion",
    "unsupported_label",
]

BUILT_IN_DETECTORS = ("auto", "yolo", "onnx", "huggingface", "motion", "none")
_AUTO = BeforeValidator(lambda value: None if value == "auto" else value)
"""Lets a setting take `auto`, which becomes None."""
_Score = Annotated[float, Field(ge=0.05, le=1)]

_OFFLINE_CONFIDENCE = 0.6
"""The default score that a track needs with the offline tracker, which judges whole tracks and not single boxes."""
_PAPERS_CONFIDENCE = 0.8
"""The default score with every other method, as the papers have it."""
_OFFLINE_MAX_GAP_MS = 1500.0
"""The longest gap in a track that is filled by default with the offline tracker, which uses the whole recording."""
_ONLINE_MAX_GAP_MS = 300.0
"""The longest gap in a track that is filled by default with every other method."""


def _known_detector(name: str) -> str:
    """Refuses the name of a detector that is neither built in nor added by a plug-in."""
    known = [*BUILT_IN_DETECTORS, *sorted(plugins.DETECTORS)]
    if name not in known:
        raise ValueError(f"there is no detector {name!r}. The known ones are {', '.join(known)}.")
    return name


def _class_map(value: Any) -> Any:
    """Accepts a plain list of classes, each of which then has no other names."""
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: [] for name in value}
    return value


class LabelSection(Section):
    """Holds `labels` of params.yaml: how objects are detected, tracked and fused, and which classes they get."""

    detector: Annotated[Text, AfterValidator(_known_detector)] = "auto"
    weights: Text | None = None
    model: Text | None = None
    masks: Text | None = None
    names: Annotated[list[Text], LISTED] = []
    confidence: Annotated[_Score | None, _AUTO] = None
    classes: Annotated[dict[Text, Annotated[list[Text], LISTED]], BeforeValidator(_class_map), Field(min_length=1)] = {
        "pedestrian": ["person"],
        "bicycle": [],
        "car": [],
        "motorcycle": [],
        "bus": [],
        "truck": [],
        "trailer": [],
    }
    image_size: Annotated[Annotated[int, Field(ge=32, le=4096, multiple_of=32)] | None, _AUTO] = None
    tiles: Annotated[Annotated[int, Field(ge=1, le=8)] | None, _AUTO] = None
    device: Device = "auto"
    batch: Annotated[int, Field(ge=1, le=512)] = 8
    stride: Annotated[Annotated[int, Field(ge=1, le=100)] | None, _AUTO] = None
    policy: Literal["tracks", "threshold"] = "tracks"
    tracker: Literal["offline", "emot", "sort"] = "offline"
    confident_frames: Annotated[int, Field(ge=1)] = 2
    weak_confidence: _Score = 0.15
    max_gap_ms: Annotated[Annotated[float, Field(ge=0, le=10_000)] | None, _AUTO] = None
    event_detector: Literal["auto", "yolo", "clusters", "none"] = "auto"
    event_weights: Text | None = None
    event_confidence: _Score = 0.3
    fusion: Literal["none", "slf", "stlf"] = "none"
    fusion_confidence: _Score = 0.3
    fusion_distance_px: Annotated[float, Field(gt=0)] = 50.0
    fusion_event_weight: Share = 0.4
    fusion_trust: Share = 0.77
    exclude: Annotated[list[Flag], LISTED] = []

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        """Replaces `auto` where the other settings decide it, and refuses those that do not go together."""
        self._resolve_detector()
        self._resolve_event_detector()
        if self.fusion != "none" and "none" in (self.detector, self.event_detector):
            raise ValueError("late fusion needs both a `detector` and an `event_detector`.")

        is_offline = self.policy == "tracks" and self.tracker == "offline" and self.fusion == "none"
        if self.confidence is None:
            self.confidence = _OFFLINE_CONFIDENCE if is_offline else _PAPERS_CONFIDENCE
        if self.max_gap_ms is None:
            self.max_gap_ms = _OFFLINE_MAX_GAP_MS if is_offline else _ONLINE_MAX_GAP_MS
        return self

    def _resolve_detector(self) -> None:
        """Chooses the frames' detector if it is `auto`, and checks that it has its weights or its model."""
        if self.detector == "auto":
            self.detector = self._detector_for_weights()
        if self.detector == "huggingface" and not self.model:  # `weights` may name the model
            self.model = self.weights
            self.weights = None

        if self.detector == "huggingface" and not self.model:
            raise ValueError("`detector: huggingface` needs `model`: a model's name on the hub, or its folder.")
        if self.detector == "onnx" and not (self.weights or "").endswith(".onnx"):
            raise ValueError("`detector: onnx` needs `weights`: the path of an .onnx file.")
        if self.detector == "yolo" and not self.weights:
            raise ValueError("`detector: yolo` needs `weights`: the path of a .pt file, or a model's name.")

    def _resolve_event_detector(self) -> None:
        """Chooses the events' detector if it is `auto`, and checks that it has its weights."""
        if self.event_detector == "auto":
            if self.event_weights:
                self.event_detector = "yolo"
            elif self.detector == "none":
                self.event_detector = "none"
            else:
                self.event_detector = "clusters"

        if self.event_detector == "yolo" and not self.event_weights:
            raise ValueError("`event_detector: yolo` needs `event_weights`: the path of a .pt file, or a model's name.")

    def _detector_for_weights(self) -> str:
        """Gives the detector that can load the stated weights or model, or `motion` if there are none."""
        if self.model and self.weights:
            raise ValueError("there are both `weights` and a `model`. Choose one with `detector`.")
        if self.model:
            return "huggingface"
        if self.weights:
            return "onnx" if self.weights.endswith(".onnx") else "yolo"
        return "motion"
