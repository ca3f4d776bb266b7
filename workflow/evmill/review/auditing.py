"""Draws samples for an audit, and records what a person finds in them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from evmill.artifacts.alignment import Samples
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.inputs.boxes.audit_file import Audit, AuditedSample, dump_audit, load_audit
from evmill.inputs.boxes.corrections_file import ReviewedBox, file_digest
from evmill.labels.grid import is_masked, is_on_grid, to_grid
from evmill.labels.reviewing.audit import AUDIT, is_outdated, joint_digest, sample_digests
from evmill.layout import write_atomically
from evmill.review.edits import Edit
from evmill.review.session import Session
from evmill.review.store import locked


class Auditor:
    """An audit that still fits the labels goes on, and grows to `count` samples. An outdated one is drawn anew."""

    def __init__(
        self,
        views: Mapping[str, Sequence],
        only: str | None,
        count: int,
        session_of: Callable[[str], Session],
        rng: np.random.Generator,
    ) -> None:
        self._session_of = session_of
        self.digests: dict[str, Any] = {name: view.info("labels").get("digest") for name, view in views.items()}
        if None in self.digests.values():
            raise EvmillError("The build is not up to date. Run `evmill build` first.")
        self._views = {name: view for name, view in views.items() if only in (None, name)}
        digest = joint_digest(self.digests[name] for name in self._views)
        audit = load_audit(AUDIT)
        if audit and audit.digest != digest and not is_outdated(audit, self.digests):
            raise EvmillError(
                f"{AUDIT} holds an audit of {audit.only or 'the whole dataset'} that still fits the labels. Go on with "
                "that one, or delete the file to replace it."
            )
        self.is_new = audit is None or audit.digest != digest
        self.audit = Audit(only, digest, 0, []) if audit is None or self.is_new else audit
        self._follow_renames()
        self._draw(count, rng)
        self._history: list[tuple[AuditedSample, list[ReviewedBox] | None]] = []
        self._file_digest = file_digest(AUDIT)
        self._save()

    def edit(self, name: str, edit: Edit) -> tuple[str, int]:
        """Returns the sequence and the frame to show."""
        if file_digest(AUDIT) != self._file_digest:
            raise EvmillError(f"{AUDIT} was changed elsewhere. Open the audit again.")
        if edit.action == "undo":
            if not self._history:
                raise EvmillError("There is nothing to undo.")
            sample, truth = self._history[-1]
            self._session_of(sample.sequence).edit(Edit(action="undo", frame=sample.frame))
            self._history.pop()
        else:
            sample, truth = self._apply(name, edit)
        sample.truth = truth
        self._save()
        return sample.sequence, sample.frame

    def _apply(self, name: str, edit: Edit) -> tuple[AuditedSample, list[ReviewedBox] | None]:
        sample = next((s for s in self.audit.samples if (s.sequence, s.frame) == (name, edit.frame)), None)
        continues_track = edit.action == "draw" and edit.track is not None
        if sample is None or edit.whole_track or continues_track or edit.action in ("split", "join"):
            raise EvmillError("An audit changes only the boxes of its own samples. Correct tracks outside it.")
        session = self._session_of(name)
        session.edit(edit, sample.digest)
        self._history.append((sample, sample.truth))
        is_accepted = edit.action == "accept_frame" or sample.truth is not None
        return sample, _counted(session, sample.frame) if is_accepted else None

    def _follow_renames(self) -> None:
        names = {digest: name for name, digest in self.digests.items()}
        for sample in self.audit.samples:
            if self.digests.get(sample.sequence) != sample.sequence_digest:
                sample.sequence = names.get(sample.sequence_digest, sample.sequence)
        if self.audit.only:
            self.audit.only = next(iter(self._views))

    def _draw(self, count: int, rng: np.random.Generator) -> None:
        """Every labelled sample has the same chance, whatever its sequence, split or flags."""
        frames = {name: view.frames.query("labelled")["frame"].to_numpy() for name, view in self._views.items()}
        self.audit.population = sum(map(len, frames.values()))
        if not self.audit.population:
            raise EvmillError("No sample is labelled, so there is nothing to audit.")
        for name in frames:
            frames[name] = np.setdiff1d(frames[name], [s.frame for s in self.audit.samples if s.sequence == name])
        names = np.repeat(np.arange(len(frames)), [len(each) for each in frames.values()])
        numbers, listed = np.concatenate(list(frames.values())), list(frames)
        picks = rng.choice(len(numbers), np.clip(count - len(self.audit.samples), 0, len(numbers)), replace=False)
        # Sequence by sequence, since each is slow to open; the samples keep their random order.
        drawn = {pick: self._sample(listed[names[pick]], int(numbers[pick])) for pick in sorted(picks.tolist())}
        self.audit.samples += [drawn[pick] for pick in picks.tolist()]

    def _sample(self, name: str, frame: int) -> AuditedSample:
        session = self._session_of(name)
        sequence, correction = session.sequence, session.corrections.get(frame)
        if self.is_new and session.store.digest != sequence.info("labels")["corrections_digest"]:
            raise EvmillError(f"{session.store.path} has changed since the build. Run `evmill build`, and then audit.")
        as_labelled = sequence.table("labels", "boxes")
        digest = sample_digests(as_labelled.query(f"frame == {frame}"), np.array([frame]))[frame]
        if correction and correction.audited:
            digest = correction.audited
        t_us, labels = session.times_us[frame], _counted(session, frame)
        return AuditedSample(name, self.digests[name], frame, t_us, digest, session.raw.view, labels)

    def _save(self) -> None:
        with locked():
            write_atomically(AUDIT, dump_audit(self.audit))
            self._file_digest = file_digest(AUDIT)


def _counted(session: Session, frame: int) -> list[ReviewedBox]:
    """A raw frame may show more than the dataset does. Only what lies on the grid, and under no mask, counts."""
    boxes, calibration = session.boxes.get(frame, []), session.sequence.calibration
    places = to_grid(calibration, session.raw.view, np.array([shown.box for shown in boxes]).reshape(-1, 4))
    visible = Samples(session.sequence.folders["samples"]).visible()
    counts = is_on_grid(places, calibration) & ~is_masked(np.nan_to_num(places), visible)
    return [ReviewedBox(-1, shown.label, shown.box) for shown, counted in zip(boxes, counts, strict=True) if counted]
