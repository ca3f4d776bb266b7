"""Reads the recordings of one pair of cameras, has them calibrated without a target, and tells how that went."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from evmill.arrays import Array
from evmill.calibration.clocks.frame_tables import FrameTable, take_rows
from evmill.calibration.clusters import matching
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.fit.fitting import Lenses
from evmill.calibration.fit.verdict import CalibrationVerdict
from evmill.calibration.recording import PairedRecording
from evmill.calibration.side_fit import CalibrationRefused, SideFitter
from evmill.calibration.targetless import TargetlessOptions
from evmill.calibration.timing.estimate import FIRST_SPAN_US, middle_rows
from evmill.calibration.timing.result import Timing
from evmill.engine.task import Task
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.steps.align.evidence import CameraStreams
from evmill.steps.align.rig_inputs import RigFootage, RigSettings

_WHOLE_SHARE = 0.995
"""A trusted share from this on would be printed as 100%, and is not told."""
_NOTABLE_SHARE = 0.9
"""A trusted share below this is told in the terminal, and not only in the report."""
_ADVICE = (
    "Record ten seconds or more in which things move through much of both cameras' view, and check `sync`. "
    "Or name a better sequence of the rig under `calibration.rigs` in params.yaml, or supply a calibration file."
)


def calibrate_side(
    footage: list[RigFootage], side: Calibration, readout_us: int | None, settings: RigSettings, task: Task
) -> tuple[Calibration, list[Timing]]:
    """Gives the calibration, and the timing of each sequence unless its clock is being estimated.

    `readout_us` is the frame camera's readout time, if that is stated.
    """
    if not all(part.streams and part.sync for part in footage):
        raise EvmillError(f"The sequences that calibrate the rig {task.name} must all have events and frames.")
    if len(footage) > 1 and any(map(_offsets_to_try, footage)):
        task.notes.omitted(f"With `sync: estimate`, only the first named sequence, {settings.sources[0]}, is used.")
        footage = footage[:1]
    streams = [part.streams for part in footage if part.streams]
    if len({(own.frames.size, own.events.stored.size) for own in streams}) > 1:
        raise EvmillError(
            f"The sequences that calibrate the rig {task.name} differ in size. Give each size its own rig."
        )

    offsets_us = _offsets_to_try(footage[0])
    recordings = [_recording(part, side, clock_is_rough=offsets_us is not None) for part in footage]
    read_instants = partial(_read_instants, streams[0], settings, task) if settings.algorithm == "clusters" else None
    fitter = SideFitter(_options(side, settings), readout_us, offsets_us, read_instants)
    try:
        fit = fitter.fit(recordings, task.progress)
    except CalibrationRefused as cause:
        sources = ", ".join(settings.sources)
        raise EvmillError(f"The rig {task.name} cannot be calibrated on {sources}: {cause}. {_ADVICE}") from None
    _tell_verdict(fit.result.verdict, settings.max_error_px, task.notes)

    fitted = fit.result.applied_to(side)
    verdict = {"source": settings.algorithm, "sequences": settings.sources[: len(footage)]} | fitted.verdict
    if fit.readout_us and readout_us is None:
        verdict["readout_us"] = fit.readout_us
    timings = [] if offsets_us else fit.timings
    return replace(fitted, verdict=verdict), timings


def _offsets_to_try(footage: RigFootage) -> list[float] | None:
    """Gives the offsets that the `sync` step left to try, or None if the clock is known."""
    assert footage.sync
    return footage.sync.info.read().get("offsets_to_try_us")


def _recording(footage: RigFootage, side: Calibration, clock_is_rough: bool) -> PairedRecording:
    """Gives the frames to calibrate on. An unknown clock may drift, so then only a short stretch is used."""
    streams = footage.streams
    assert streams
    table = footage.timed()
    if clock_is_rough:
        table = streams.covered(table)
        table = take_rows(table, middle_rows(table["t_us"], 2 * FIRST_SPAN_US))
    return streams.recording(side, table)


def _options(side: Calibration, settings: RigSettings) -> TargetlessOptions:
    """Gives the options of the fit, in which each lens is free that the user has not stated."""
    assert side.frame_camera and side.event_camera
    lenses: Lenses = ()
    if settings.fits_lens and side.frame_camera.K is None:
        lenses += ("frame",)
    if settings.fits_lens and side.event_camera.K is None:
        lenses += ("event",)
    return TargetlessOptions(lenses, settings.allows_parallax, settings.max_error_px)


def _read_instants(
    streams: CameraStreams, settings: RigSettings, task: Task, table: FrameTable, evidence: Evidence
) -> list[matching.Instant]:
    """Reads the instants that the method `clusters` matches. With weights, a network finds the objects in them."""
    network = None
    if settings.weights:
        from evmill.labels.detectors.yolo import UltralyticsNetwork

        network = UltralyticsNetwork(settings.weights[0], ("segment",), task.threads)

    def find_instances(frame: Array) -> Sequence[Array]:
        return network.instances(frame)[1] if network else []

    return list(matching.instants_of(evidence, table, streams.frames.open().read, find_instances))


def _tell_verdict(verdict: CalibrationVerdict, max_error_px: float, notes: Notes) -> None:
    """Notes how much of the image the mask leaves out, and any parallax."""
    if verdict.trusted_share < _WHOLE_SHARE:
        tell = notes.omitted if verdict.trusted_share < _NOTABLE_SHARE else notes.remark
        tell(
            f"Motion covers {verdict.supported_share:.0%} of the image, which holds the calibration to "
            f"{max_error_px:g} px in {verdict.trusted_share:.0%} of it. The mask leaves out the rest; for "
            "more, calibrate on a sequence in which things move there too."
        )
    if verdict.parallax_direction:
        notes.remark(f"The cameras stand side by side: things lie up to {verdict.parallax_px:.1f} px apart.")
