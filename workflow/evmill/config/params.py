"""The settings of params.yaml, whose comments say what each one does."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from evmill.config.baselines import Baselines
from evmill.config.calibration import CalibrationParams
from evmill.config.exports import Export
from evmill.config.fields import DISTINCT, LISTED, Name, distinct
from evmill.config.images import EventImageSection, Filters, Representation, TripletSection
from evmill.config.labels import LabelSection
from evmill.config.lidar import LidarSection
from evmill.config.publishing import About, Anonymise, Publish
from evmill.config.schema import Section, validated
from evmill.config.simulation import Simulation
from evmill.config.splits import Splits
from evmill.config.yaml_file import read_mapping
from evmill.layout import PARAMS
from evmill.plugins import load_plugins


class Params(Section):
    """Holds all of params.yaml, section by section."""

    dataset: About = Field(default_factory=About)
    filters: Filters = Field(default_factory=Filters)
    event_images: EventImageSection = Field(default_factory=EventImageSection)
    triplets: TripletSection = Field(default_factory=TripletSection)
    representations: Annotated[list[Representation], LISTED, DISTINCT] = []
    calibration: CalibrationParams = Field(default_factory=CalibrationParams)
    labels: LabelSection = Field(default_factory=LabelSection)
    lidar: LidarSection = Field(default_factory=LidarSection)
    splits: Splits = Field(default_factory=Splits)
    anonymise: Anonymise = Field(default_factory=Anonymise)
    exports: Annotated[list[Export], LISTED, DISTINCT] = Field(["openlabel", "yolo"], validate_default=True)
    publish: Publish = Field(default_factory=Publish)
    baselines: Baselines = Field(default_factory=Baselines)
    simulate: dict[Name, Simulation] = {}
    steps: dict[str, dict[str, Any] | None] = {}

    @model_validator(mode="after")
    def _expand_exports(self) -> Self:
        """Turns an `emot` without a window into one export for each window length, and checks all exports' windows."""
        available_ms = self.event_images.windows_ms
        expanded = []
        for export in self.exports:
            takes_all_windows = export.format == "emot" and export.window_ms is None
            wanted_ms = available_ms if takes_all_windows else [export.window_ms]
            if not wanted_ms or export.window_ms not in (None, *available_ms):
                raise ValueError(f"the export {export.folder} needs its window among `event_images.windows_ms`.")
            for window_ms in wanted_ms:
                expanded.append(export.model_copy(update={"window_ms": window_ms}))

        self.exports = distinct(expanded)
        return self


def load_params() -> Params:
    """Reads and checks the params.yaml of the project in the working directory."""
    load_plugins()  # settings may name what they add
    return validated(Params, read_mapping(PARAMS), PARAMS)
