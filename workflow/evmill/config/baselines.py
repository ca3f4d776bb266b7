"""Settings of the reference networks."""

from typing import Annotated, Literal

from pydantic import Field

from evmill.config.fields import Device, Milliseconds, Text
from evmill.config.schema import Section


class Baselines(Section):
    """Holds `baselines` of params.yaml: how the reference networks are built, trained and scored."""

    size: Literal["small", "paper"] = "small"
    steps: Annotated[int, Field(ge=1)] | None = None
    device: Device = "auto"
    workers: Annotated[int, Field(ge=0, le=64)] = 0
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    split: Literal["val", "test"] = "test"
    yolo_weights: Text | None = None
    window_ms: Milliseconds = 20.0
    mcd: bool = True
    motion_cues: bool = True
    modality: Literal["both", "rgb", "events"] = "both"
    ranges_ms: tuple[Milliseconds, Milliseconds, Milliseconds] | None = None
    fusion: Literal[
        "bdc", "bdc-channel", "bdc-spatial", "early", "late", "concat", "senet", "cbam", "ecanet", "efnet"
    ] = "bdc"
    aggregation: Literal["e-tma", "stacked", "single"] = "e-tma"
    backbones: tuple[Text, Text] | None = None
