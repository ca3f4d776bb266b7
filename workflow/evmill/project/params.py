"""The settings of params.yaml, whose comments say what each one does."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evmill.errors import EvmillError
from evmill.formats.yaml_file import read_mapping
from evmill.project.layout import PARAMS, check_name
from evmill.project.schema import Section, Share, Side, Text, validated

Milliseconds = Annotated[float, Field(ge=0.1, le=10_000)]
Microseconds = Annotated[int, Field(ge=0, le=10_000_000)]
Anchor = Literal["start", "middle", "end"]
Split = Literal["train", "val", "test"]
Flag = Literal["missing_events", "dark", "overexposed", "doubtful_label", "unlabelled_motion", "unsupported_label"]


def _named(name: str) -> str:
    try:
        return check_name(name, "folder")
    except EvmillError as error:
        raise ValueError(str(error)) from None


def _distinct(values: list[Any]) -> list[Any]:
    names = [getattr(value, "folder", value) for value in values]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]} is there twice.")
    return values


Name = Annotated[Text, AfterValidator(_named)]
_LISTED = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [] if value is None else [value])
_DISTINCT = AfterValidator(_distinct)


class Filters(Section):
    hot_pixel_ratio: Annotated[float, Field(ge=0)] = 10.0
    flicker_hz: Annotated[list[Annotated[float, Field(ge=40, le=300)]], _LISTED] = [100.0, 120.0]
    refractory_us: Microseconds = 0
    background_us: Microseconds = 0
    neighbourhood_events: Annotated[int, Field(ge=0)] = 0
    neighbourhood_radius_px: Annotated[int, Field(ge=1, le=50)] = 5
    neighbourhood_us: Annotated[Microseconds, Field(gt=0)] = 5000


class EventImages(Section):
    windows_ms: Annotated[list[Milliseconds], _LISTED, _DISTINCT] = [10.0, 20.0, 30.0]
    style: Literal["grey", "polarity"] = "grey"


class Triplets(Section):
    window_ms: Milliseconds = 5.0
    anchor: Anchor = "end"
    period_ms: Annotated[Milliseconds, Field(ge=1)] = 40.0
    rgb_weight: Share = 0.5
    image_format: Literal["jpeg", "png"] = "jpeg"
    jpeg_quality: Annotated[int, Field(ge=1, le=100)] = 95


class Representation(Section):
    shorthand = "kind"
    kind: Literal["grey", "polarity", "counts", "time_surface", "voxel_grid", "histogram", "ranges"]
    name: Name | None = None
    window_ms: Milliseconds = 50.0
    anchor: Anchor | None = None
    bins: Annotated[int, Field(ge=1, le=100)] = 5
    decay_ms: Milliseconds = 20.0
    ranges_ms: tuple[Milliseconds, Milliseconds, Milliseconds] | None = None

    @property
    def folder(self) -> str:
        return self.name or self.kind


class CalibrationParams(Section):
    method: Literal["correlation", "clusters"] = "correlation"
    max_error_px: Annotated[float, Field(gt=0)] = 1.5
    instance_weights: Text | None = None
    rigs: dict[Name, Annotated[list[Name], _LISTED, Field(min_length=1)]] = {}


def _class_map(value: Any) -> Any:
    return {name: [] for name in value} if isinstance(value, list) and all(isinstance(v, str) for v in value) else value


class Labels(Section):
    detector: Literal["auto", "yolo", "motion", "none"] = "auto"
    weights: Text | None = None
    confidence: Annotated[float, Field(ge=0.05, le=1)] = 0.8
    classes: Annotated[dict[Text, Annotated[list[Text], _LISTED]], BeforeValidator(_class_map), Field(min_length=1)] = {
        "pedestrian": ["person"],
        **{name: [] for name in ("bicycle", "car", "motorcycle", "bus", "truck", "trailer")},
    }
    image_size: Annotated[int, Field(ge=32, le=4096, multiple_of=32)] = 640
    device: Text = "cpu"
    batch: Annotated[int, Field(ge=1, le=512)] = 8
    stride: Annotated[int, Field(ge=1, le=100)] = 1
    policy: Literal["tracks", "threshold"] = "tracks"
    tracker: Literal["emot", "sort"] = "emot"
    confident_frames: Annotated[int, Field(ge=1)] = 2
    weak_confidence: Annotated[float, Field(ge=0.05, le=1)] = 0.15
    max_gap_ms: Annotated[float, Field(ge=0, le=10_000)] = 300.0
    event_detector: Literal["auto", "yolo", "clusters", "none"] = "auto"
    event_weights: Text | None = None
    event_confidence: Annotated[float, Field(ge=0.05, le=1)] = 0.3
    fusion: Literal["none", "slf", "stlf"] = "none"
    fusion_confidence: Annotated[float, Field(ge=0.05, le=1)] = 0.3
    fusion_distance_px: Annotated[float, Field(gt=0)] = 50.0
    fusion_event_weight: Share = 0.4
    fusion_trust: Share = 0.77
    exclude: Annotated[list[Flag], _LISTED] = []

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if self.detector == "auto":
            self.detector = "yolo" if self.weights else "motion"
        if self.event_detector == "auto":
            self.event_detector = "yolo" if self.event_weights else "none" if self.detector == "none" else "clusters"
        for detector, weights in (("detector", "weights"), ("event_detector", "event_weights")):
            if getattr(self, detector) == "yolo" and not getattr(self, weights):
                raise ValueError(f"`{detector}: yolo` needs `{weights}`: the path of a .pt file, or a model's name.")
        if self.fusion != "none" and "none" in (self.detector, self.event_detector):
            raise ValueError("late fusion needs both a `detector` and an `event_detector`.")
        return self


class Lidar(Section):
    sweeps: Annotated[int, Field(ge=1, le=101)] = 11
    min_range_m: Annotated[float, Field(ge=0)] = 2.0
    max_depth_m: Annotated[float, Field(gt=1, le=255)] = 80.0
    drop_moving: bool = True
    moving_age_ms: Annotated[float, Field(ge=0, le=1000)] = 15.0
    drop_hidden: bool = True
    reference: Literal["auto", "none", "stereo", "model"] = "auto"
    reference_weights: Text | None = None
    reference_input: Literal["bytes", "unit", "imagenet"] = "bytes"
    reference_tolerance: Annotated[float, Field(gt=0)] = 0.2
    night_fusion: Literal["auto", "always", "never"] = "auto"
    refine: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reference == "model" and not self.reference_weights:
            raise ValueError(
                "`reference: model` needs `reference_weights`: an Ultralytics depth model or an ONNX file."
            )
        return self


class SplitRule(Section):
    tags: dict[Text, Text]
    split: Split


class Splits(Section):
    by: Literal["time", "sequence"] = "time"
    stratify: Annotated[list[Text], _LISTED] = []
    fractions: dict[Split, Share] = {"train": 0.7, "val": 0.15, "test": 0.15}
    gap_s: Annotated[float, Field(ge=0)] = 0.5
    clip_frames: Annotated[int, Field(ge=1, le=1000)] = 3
    rules: list[SplitRule] = []
    sequences: dict[Text, Split] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(sum(self.fractions.values()) - 1) > 0.011:
            raise ValueError(f"`fractions` add up to {sum(self.fractions.values()):g}, not 1.")
        return self


_LABEL_SETS = {"L-RGB": "all", "L-EB": "moving"}


class Export(Section):
    shorthand = "format"
    format: Literal["openlabel", "yolo", "coco", "tumtraf", "mot", "emot", "dsec", "dsec-mod", "cosec", "prophesee"]
    images: Literal["fused", "event", "rgb"] = "fused"
    labels: Annotated[Literal["all", "moving"], BeforeValidator(lambda name: _LABEL_SETS.get(str(name), name))] = "all"
    window_ms: Milliseconds | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        fixed = {
            "tumtraf": "images labels",
            "dsec-mod": "images labels",
            "cosec": "images labels",
            "dsec": "images",
            "prophesee": "images",
        }
        for key in fixed.get(self.format, "").split() + ["window_ms"] * (self.format in fixed):
            if key in self.model_fields_set:
                raise ValueError(f"the layout of {self.format} is fixed, so it takes no `{key}`.")
        return self

    @property
    def folder(self) -> str:
        """The format, followed by each choice that is not the default."""
        chosen = [value for key, value in self if value != type(self).model_fields[key].default]
        return "-".join(f"{value:g}ms" if isinstance(value, float) else value for value in chosen)


class Simulation(Section):
    seconds: Annotated[float, Field(ge=0.2, le=3600)] = 3.0
    seed: Annotated[int, Field(ge=0)] = 0
    scene: Literal["roadside", "drive"] = "roadside"
    stereo: bool = False
    time: Literal["day", "night"] = "day"
    traffic: Literal["dense", "light"] = "dense"
    rig: Name | None = None
    calibration: Literal["targetless", "file"] = "targetless"
    sync: Literal["shared", "trigger", "estimate"] = "shared"
    encoding: Literal["evt2", "evt3"] = "evt3"
    event_size: tuple[Annotated[Side, Field(ge=64, le=2048)], Annotated[Side, Field(ge=48, le=2048)]] = (480, 360)
    frame_size: tuple[Annotated[Side, Field(ge=64)], Annotated[Side, Field(ge=48)]] = (960, 600)
    step_ms: Annotated[float, Field(ge=0.5, le=20)] = 10.0
    frame_hz: Annotated[float, Field(ge=5, le=100)] = 25.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scene == "drive" or self.stereo:
            self.calibration = "file"  # they need intrinsics
        return self


class Baselines(Section):
    size: Literal["small", "paper"] = "small"
    steps: Annotated[int, Field(ge=1)] | None = None
    device: Text = "cpu"
    workers: Annotated[int, Field(ge=0, le=64)] = 0
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    yolo_weights: Text | None = None
    window_ms: Milliseconds = 20.0
    mcd: bool = True
    motion_cues: bool = True
    modality: Literal["both", "rgb", "events"] = "both"
    ranges_ms: tuple[Milliseconds, Milliseconds, Milliseconds] = (15.0, 30.0, 50.0)


class About(Section):
    name: Text | None = None
    description: Text | None = None
    creator: Text | None = None
    license: Text | None = None
    url: Text | None = None


class Params(Section):
    dataset: About = Field(default_factory=About)
    filters: Filters = Field(default_factory=Filters)
    event_images: EventImages = Field(default_factory=EventImages)
    triplets: Triplets = Field(default_factory=Triplets)
    representations: Annotated[list[Representation], _LISTED, _DISTINCT] = []
    calibration: CalibrationParams = Field(default_factory=CalibrationParams)
    labels: Labels = Field(default_factory=Labels)
    lidar: Lidar = Field(default_factory=Lidar)
    splits: Splits = Field(default_factory=Splits)
    exports: Annotated[list[Export], _LISTED, _DISTINCT] = Field(["openlabel", "yolo"], validate_default=True)
    baselines: Baselines = Field(default_factory=Baselines)
    simulate: dict[Name, Simulation] = {}

    @model_validator(mode="after")
    def _expand_exports(self) -> Self:
        """`emot` stands for one export at each window length."""
        windows_ms, expanded = self.event_images.windows_ms, []
        for export in self.exports:
            wanted = windows_ms if export.format == "emot" and export.window_ms is None else [export.window_ms]
            if not wanted or any(window_ms not in (None, *windows_ms) for window_ms in wanted):
                raise ValueError(f"the export {export.folder} needs its window among `event_images.windows_ms`.")
            expanded += [export.model_copy(update={"window_ms": window_ms}) for window_ms in wanted]
        self.exports = _distinct(expanded)
        return self


def load_params() -> Params:
    return validated(Params, read_mapping(PARAMS), PARAMS)
