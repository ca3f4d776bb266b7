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
AUTO = BeforeValidator(lambda value: None if value == "auto" else value)


def _known_detector(name: str) -> str:
    known = [*BUILT_IN_DETECTORS, *sorted(plugins.DETECTORS)]
    if name not in known:
        raise ValueError(f"there is no detector {name!r}. The known ones are {', '.join(known)}.")
    return name


def _class_map(value: Any) -> Any:
    return {name: [] for name in value} if isinstance(value, list) and all(isinstance(v, str) for v in value) else value


class LabelSection(Section):
    detector: Annotated[Text, AfterValidator(_known_detector)] = "auto"
    weights: Text | None = None
    model: Text | None = None
    masks: Text | None = None
    names: Annotated[list[Text], LISTED] = []
    confidence: Annotated[Annotated[float, Field(ge=0.05, le=1)] | None, AUTO] = None
    classes: Annotated[dict[Text, Annotated[list[Text], LISTED]], BeforeValidator(_class_map), Field(min_length=1)] = {
        "pedestrian": ["person"],
        **{name: [] for name in ("bicycle", "car", "motorcycle", "bus", "truck", "trailer")},
    }
    image_size: Annotated[Annotated[int, Field(ge=32, le=4096, multiple_of=32)] | None, AUTO] = None
    tiles: Annotated[Annotated[int, Field(ge=1, le=8)] | None, AUTO] = None
    device: Device = "auto"
    batch: Annotated[int, Field(ge=1, le=512)] = 8
    stride: Annotated[Annotated[int, Field(ge=1, le=100)] | None, AUTO] = None
    policy: Literal["tracks", "threshold"] = "tracks"
    tracker: Literal["offline", "emot", "sort"] = "offline"
    confident_frames: Annotated[int, Field(ge=1)] = 2
    weak_confidence: Annotated[float, Field(ge=0.05, le=1)] = 0.15
    max_gap_ms: Annotated[Annotated[float, Field(ge=0, le=10_000)] | None, AUTO] = None
    event_detector: Literal["auto", "yolo", "clusters", "none"] = "auto"
    event_weights: Text | None = None
    event_confidence: Annotated[float, Field(ge=0.05, le=1)] = 0.3
    fusion: Literal["none", "slf", "stlf"] = "none"
    fusion_confidence: Annotated[float, Field(ge=0.05, le=1)] = 0.3
    fusion_distance_px: Annotated[float, Field(gt=0)] = 50.0
    fusion_event_weight: Share = 0.4
    fusion_trust: Share = 0.77
    exclude: Annotated[list[Flag], LISTED] = []

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if self.detector == "auto":
            self.detector = self._detector_for_weights()
        if self.detector == "huggingface" and not self.model:
            self.model, self.weights = self.weights, None
        if self.detector == "huggingface" and not self.model:
            raise ValueError("`detector: huggingface` needs `model`: a model's name on the hub, or its folder.")
        if self.detector == "onnx" and not (self.weights or "").endswith(".onnx"):
            raise ValueError("`detector: onnx` needs `weights`: the path of an .onnx file.")
        is_offline = (self.policy, self.tracker, self.fusion) == ("tracks", "offline", "none")
        if self.confidence is None:
            self.confidence = 0.6 if is_offline else 0.8
        if self.max_gap_ms is None:
            self.max_gap_ms = 1500.0 if is_offline else 300.0
        if self.event_detector == "auto":
            self.event_detector = "yolo" if self.event_weights else "none" if self.detector == "none" else "clusters"
        for detector, weights in (("detector", "weights"), ("event_detector", "event_weights")):
            if getattr(self, detector) == "yolo" and not getattr(self, weights):
                raise ValueError(f"`{detector}: yolo` needs `{weights}`: the path of a .pt file, or a model's name.")
        if self.fusion != "none" and "none" in (self.detector, self.event_detector):
            raise ValueError("late fusion needs both a `detector` and an `event_detector`.")
        return self

    def _detector_for_weights(self) -> str:
        if self.model and self.weights:
            raise ValueError("there are both `weights` and a `model`. Choose one with `detector`.")
        if self.model:
            return "huggingface"
        if self.weights:
            return "onnx" if self.weights.endswith(".onnx") else "yolo"
        return "motion"
