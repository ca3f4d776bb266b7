"""Draws samples for an audit, and records what a person finds in them."""

from collections.abc import Callable, Mapping

import numpy as np

from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.inputs.boxes.audit_file import Audit, AuditedSample, dump_audit, load_audit
from evmill.labels.reviewing.audit import AUDIT, is_outdated, joint_digest
from evmill.layout import write_atomically
from evmill.review.edits import Edit
from evmill.review.session import Session
from evmill.review.store import locked


class Auditor:
    """Holds no state of the audit but its file, so that several pages can work on it."""

    def __init__(self, views: Mapping[str, Sequence], session_of: Callable[[str], Session]) -> None:
        self._views, self._session_of = views, session_of
        self.digests: dict[str, str] = {name: view.info("labels").get("digest", "") for name, view in views.items()}
        if not all(self.digests.values()):
            raise EvmillError("The build is not up to date. Run `evmill build` first.")

    def begin(self, only: str | None, count: int, agrees: Callable[[str], bool], rng: np.random.Generator) -> str:
        """Draws an audit, or goes on with the one that there is, and says which. It asks before it changes that one."""
        names = [name for name in self._views if only in (None, name)]
        new = Audit(only, joint_digest(self.digests[name] for name in names), 0, [])
        audit = load_audit(AUDIT) or new
        done = sum(sample.truth is not None for sample in audit.samples)
        held = f"{AUDIT} holds an audit of {audit.only or 'the dataset'}, with {done:,} of {len(audit.samples):,} done."
        if is_outdated(audit, self.digests):
            if not agrees(f"{held} The model's labels have changed since. Discard it, and draw a new one?"):
                raise EvmillError(f"{held} It is outdated, and was left as it is. Add --yes to replace it.")
            audit = new
        elif audit.digest != new.digest and agrees(f"{held} Discard it, and audit {only or 'the dataset'} instead?"):
            audit = new
        self._follow_renames(audit)
        may_grow = audit.digest == new.digest and count > len(audit.samples)
        if audit is new or (may_grow and agrees(f"{held} Enlarge it to {count:,} samples?")):
            self._draw(audit, names, count, rng)
        with locked():
            write_atomically(AUDIT, dump_audit(audit))
        return f"{'Drew' if audit is new else 'Going on with'} {len(audit.samples):,} random samples, in {AUDIT}."

    def samples(self) -> list[AuditedSample]:
        return self._stored().samples

    def is_done(self, name: str, edit: Edit) -> bool:
        """Tells whether an edit's sample has been accepted. It refuses an edit that an audit cannot take."""
        sample = _sample_of(self._stored(), name, edit.frame)
        spreads = edit.whole_track or edit.path or (edit.action == "draw" and edit.track is not None)
        if sample is None or spreads or edit.action in ("split", "join", "follow"):
            raise EvmillError("An audit changes only the boxes of its own samples. Correct tracks outside it.")
        return sample.truth is not None

    def record(self, name: str, frame: int, is_done: bool) -> None:
        """Takes a sample's boxes as they are now for the truth, or withdraws that. The caller holds the lock."""
        audit = self._stored()
        if sample := _sample_of(audit, name, frame):
            sample.truth = self._session_of(name).counted(frame) if is_done else None
            write_atomically(AUDIT, dump_audit(audit))

    def _stored(self) -> Audit:
        if (audit := load_audit(AUDIT)) is None:
            raise EvmillError(f"{AUDIT} has been deleted. Open the audit again.")
        return audit

    def _follow_renames(self, audit: Audit) -> None:
        names = {digest: name for name, digest in self.digests.items()}
        for sample in audit.samples:
            if self.digests.get(sample.sequence) != sample.sequence_digest:
                sample.sequence = names.get(sample.sequence_digest, sample.sequence)
            audit.only = audit.only and sample.sequence

    def _draw(self, audit: Audit, names: list[str], count: int, rng: np.random.Generator) -> None:
        """Adds samples. Every labelled one has the same chance, whatever its sequence, split or flags."""
        labelled: list[tuple[str, int]] = [
            (name, frame) for name in names for frame in self._views[name].frames.query("labelled")["frame"]
        ]
        if not labelled:
            raise EvmillError("No sample is labelled, so there is nothing to audit.")
        audit.population = len(labelled)
        taken = {(sample.sequence, sample.frame) for sample in audit.samples}
        free = [sample for sample in labelled if sample not in taken]
        picks = rng.choice(len(free), np.clip(count - len(taken), 0, len(free)), replace=False).tolist()
        # Sequence by sequence, since each is slow to open. The samples keep their random order.
        drawn = {}
        for pick in sorted(picks):
            name, frame = free[pick]
            drawn[pick] = self._new_sample(name, frame, is_first=not taken)
        audit.samples += [drawn[pick] for pick in picks]

    def _new_sample(self, name: str, frame: int, is_first: bool) -> AuditedSample:
        session = self._session_of(name)
        if is_first and session.file_digest != session.info["corrections_digest"]:
            raise EvmillError(f"{session.store.path} has changed since the build. Run `evmill build`, and then audit.")
        t_us = session.times_us[frame]
        return AuditedSample(name, self.digests[name], frame, t_us, session.raw.view, session.counted(frame))


def _sample_of(audit: Audit, name: str, frame: int) -> AuditedSample | None:
    return next((sample for sample in audit.samples if (sample.sequence, sample.frame) == (name, frame)), None)
