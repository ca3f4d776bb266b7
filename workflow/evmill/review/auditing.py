"""Runs an audit: a person corrects randomly drawn samples, which measures how often the labels are wrong."""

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
    """Draws an audit's samples and records the findings. All state is in its file, so several pages can share it."""

    def __init__(self, views: Mapping[str, Sequence], session_of: Callable[[str], Session]) -> None:
        self._views = views
        self._session_of = session_of
        self.digests: dict[str, str] = {name: view.info("labels").get("digest", "") for name, view in views.items()}
        """A hash of each sequence's model-made labels, by its name."""
        if not all(self.digests.values()):
            raise EvmillError("The build is not up to date. Run `evmill build` first.")

    def begin(self, only: str | None, count: int, agrees: Callable[[str], bool], rng: np.random.Generator) -> str:
        """Draws an audit of `count` samples, of `only` one sequence or of all, or goes on with the stored one.

        It asks `agrees` before it discards or enlarges that one, and returns a sentence that says what it did.
        """
        names = [name for name in self._views if only in (None, name)]
        digest = joint_digest(self.digests[name] for name in names)
        new = Audit(only, digest, 0, [])
        audit = load_audit(AUDIT) or new
        done = sum(sample.truth is not None for sample in audit.samples)
        held = f"{AUDIT} holds an audit of {audit.only or 'the dataset'}, with {done:,} of {len(audit.samples):,} done."

        if is_outdated(audit, self.digests):
            if not agrees(f"{held} The model's labels have changed since. Discard it, and draw a new one?"):
                raise EvmillError(f"{held} It is outdated, and was left as it is. Add --yes to replace it.")
            audit = new
        elif audit.digest != digest and agrees(f"{held} Discard it, and audit {only or 'the dataset'} instead?"):
            audit = new
        self._follow_renames(audit)

        may_grow = audit.digest == digest and count > len(audit.samples)
        if audit is new or (may_grow and agrees(f"{held} Enlarge it to {count:,} samples?")):
            self._draw(audit, names, count, rng)
        with locked():
            write_atomically(AUDIT, dump_audit(audit))
        verb = "Drew" if audit is new else "Going on with"
        return f"{verb} {len(audit.samples):,} random samples, in {AUDIT}."

    def samples(self) -> list[AuditedSample]:
        return self._stored().samples

    def is_done(self, name: str, edit: Edit) -> bool:
        """Tells whether an edit's sample has been accepted. It refuses an edit that an audit cannot take."""
        sample = _sample_of(self._stored(), name, edit.frame)
        extends_track = edit.action == "draw" and edit.track is not None
        changes_other_frames = edit.whole_track or edit.path or extends_track
        if sample is None or changes_other_frames or edit.action in ("split", "join", "follow"):
            raise EvmillError("An audit changes only the boxes of its own samples. Correct tracks outside it.")
        return sample.truth is not None

    def record(self, name: str, frame: int, is_done: bool) -> None:
        """Takes a sample's boxes as they are now for the truth, or withdraws that. The caller holds the lock."""
        audit = self._stored()
        if sample := _sample_of(audit, name, frame):
            sample.truth = self._session_of(name).boxes_for_audit(frame) if is_done else None
            write_atomically(AUDIT, dump_audit(audit))

    def _stored(self) -> Audit:
        """Reads the audit from its file."""
        audit = load_audit(AUDIT)
        if audit is None:
            raise EvmillError(f"{AUDIT} has been deleted. Open the audit again.")
        return audit

    def _follow_renames(self, audit: Audit) -> None:
        """Gives an audit's samples the present names of their sequences, which it recognises by their digests."""
        names_by_digest = {digest: name for name, digest in self.digests.items()}
        for sample in audit.samples:
            if self.digests.get(sample.sequence) != sample.sequence_digest:
                sample.sequence = names_by_digest.get(sample.sequence_digest, sample.sequence)
            if audit.only:
                audit.only = sample.sequence

    def _draw(self, audit: Audit, names: list[str], count: int, rng: np.random.Generator) -> None:
        """Adds samples up to `count`. Every labelled one has the same chance, whatever its sequence, split or flags."""
        labelled: list[tuple[str, int]] = []
        for name in names:
            frames = self._views[name].frames.query("labelled")["frame"]
            labelled += [(name, frame) for frame in frames]
        if not labelled:
            raise EvmillError("No sample is labelled, so there is nothing to audit.")

        audit.population = len(labelled)
        taken = {(sample.sequence, sample.frame) for sample in audit.samples}
        free = [sample for sample in labelled if sample not in taken]
        added_count = np.clip(count - len(taken), 0, len(free))
        picks = rng.choice(len(free), added_count, replace=False).tolist()

        # Sequence by sequence, since each is slow to open. The samples keep their random order.
        drawn = {}
        for pick in sorted(picks):
            name, frame = free[pick]
            drawn[pick] = self._new_sample(name, frame, is_new_audit=not taken)
        audit.samples += [drawn[pick] for pick in picks]

    def _new_sample(self, name: str, frame: int, is_new_audit: bool) -> AuditedSample:
        """Notes a sample's boxes as they are now. A new audit needs a build that has today's corrections."""
        session = self._session_of(name)
        if is_new_audit and session.file_digest != session.info["corrections_digest"]:
            raise EvmillError(f"{session.store.path} has changed since the build. Run `evmill build`, and then audit.")

        boxes = session.boxes_for_audit(frame)
        return AuditedSample(name, self.digests[name], frame, session.times_us[frame], session.raw.view, boxes)


def _sample_of(audit: Audit, name: str, frame: int) -> AuditedSample | None:
    for sample in audit.samples:
        if sample.sequence == name and sample.frame == frame:
            return sample
    return None
