"""Random histories of three people who work on one project.

Each sequence has one person who looks after it, so git never has to ask whose decision counts. Settings change under
everybody's feet, which gives conflicts in the pointers to built data.
"""

import random
from dataclasses import dataclass, field

from support.team import Clone

FRAMES = 8


@dataclass
class Tracked:
    """What must hold of a sequence in the end."""

    name: str
    keeper: Clone
    split: str
    corrected_us: set[int] = field(default_factory=set)
    frames: int = FRAMES


class History:
    def __init__(self, first, seed):
        self.random, self.first = random.Random(seed), first
        self.sequences, self.releases, self.log, self._count = [], [], [], 0
        self.add(first)
        self._founder = self.sequences[0]
        first.share()
        self.clones = [first, first.colleague("second"), first.colleague("third")]

    def play(self, steps):
        acts = [self.add, self.mend, self.correct, self.rename, self.remove]
        acts += [self.change_setting, self.pull, self.merge, self.release]
        acts += [self.dvc_push, self.dvc_pull, self.dvc_checkout, self.dvc_commit]
        order = [act for _ in range(steps // len(acts) + 1) for act in self.random.sample(acts, len(acts))]
        for act in order[:steps]:
            clone = self.random.choice(self.clones)
            if act in (self.mend, self.correct, self.rename, self.remove):
                sequence = self.random.choice(self.sequences)
                self.log.append(f"{sequence.keeper.root.name}: {act.__name__} {sequence.name}")
                act(sequence)
            else:
                self.log.append(f"{clone.root.name}: {act.__name__}")
                act(clone)
        for clone in (*self.clones, *self.clones):
            self.merge(clone)

    def add(self, clone):
        name = self._new_name()
        clone.add(name, seed=self._count, frames=FRAMES)
        self._build(clone)
        self.sequences.append(Tracked(name, clone, clone.splits()[name]))

    def mend(self, sequence):
        """Its first frame goes, so every later one gets another number."""
        folder = sequence.keeper.raw / sequence.name
        if sequence.frames > FRAMES - 3:
            sequence.frames -= 1
            min((folder / "frames").iterdir()).unlink()
            (folder / "frames.txt").write_text((folder / "frames.txt").read_text().partition("\n")[2])
        self._build(sequence.keeper)

    def correct(self, sequence):
        self._build(sequence.keeper)
        index = -self.random.randint(1, FRAMES - 3)
        sequence.corrected_us.add(sequence.keeper.correct(sequence.name, index, self.random.randint(10, 150)))
        self._build(sequence.keeper)

    def rename(self, sequence):
        old, sequence.name = sequence.name, self._new_name()
        sequence.keeper.evmill("rename", old, sequence.name)
        self._build(sequence.keeper)

    def remove(self, sequence):
        if sequence is not self._founder:
            self.sequences.remove(sequence)
            sequence.keeper.evmill("remove", sequence.name)
            self._build(sequence.keeper)

    def change_setting(self, clone):
        self.merge(clone)
        clone.set(triplets={"rgb_weight": self.random.choice([0.3, 0.4, 0.6, 0.7])})
        self._build(clone)
        self.merge(clone)

    def pull(self, clone):
        clone.evmill("pull", *self.random.choice([[], ["--raw"]]))

    def dvc_push(self, clone):
        clone.run("dvc", "push", ok=None)  # it complains of what this clone has never fetched

    def dvc_pull(self, clone):
        """Takes in the others' work by plain DVC, which refuses to replace files that it does not know."""
        clone.merge(ok=None)
        clone.run("dvc", "pull", ok=None)
        self._build(clone)

    def dvc_checkout(self, clone):
        clone.run("dvc", "checkout", *self.random.choice([[], ["--force"]]), ok=None)
        self._build(clone)

    def dvc_commit(self, clone):
        """Records a clone that may hold only a part of a folder, and shares that before evmill sees it."""
        self.merge(clone)
        clone.run("dvc", "commit", "--force", ok=None)
        clone.commit()
        clone.run("dvc", "push", ok=None)
        clone.run("git", "push", "--quiet", "origin", "HEAD")

    def merge(self, clone):
        """Takes in the others' work, and shares the result."""
        clone.merge(ok=None)
        self._build(clone)
        clone.evmill("push")
        clone.run("git", "push", "--quiet", "--follow-tags", "origin", "HEAD")

    def release(self, clone):
        self.merge(clone)
        self.releases.append(version := f"v{len(self.releases) + 1}.0.0")
        clone.evmill("release", version)
        clone.run("git", "push", "--quiet", "--follow-tags", "origin", "HEAD")

    def check(self):
        fresh = self.first.colleague("fresh")
        fresh.evmill("pull", "--raw")
        expected = fresh.from_scratch(fresh.root.with_name("scratch"))
        for clone in (fresh, *self.clones):
            clone.evmill("pull")
            assert clone.files() == expected, self.log
            assert clone.run("git", "status", "--porcelain") == "", self.log
        dataset = fresh.open()
        assert fresh.splits() == {sequence.name: sequence.split for sequence in self.sequences}, self.log
        for sequence in self.sequences:
            built = dataset.sequence(sequence.name)
            assert len(built) == sequence.frames, self.log
            assert set(built.frames.query("reviewed")["t_us"]) == sequence.corrected_us, self.log
            assert set(built.boxes.query("source == 'corrected'")["t_us"]) == sequence.corrected_us, self.log
        for version in self.releases:
            reader = self.first.colleague(version)
            reader.run("git", "checkout", "--quiet", version)
            reader.evmill("pull", "--raw")
            assert reader.evmill("verify").endswith(f"against {version}: no faults.\n"), self.log
            assert "not checked" not in reader.stdout, self.log

    def _build(self, clone):
        """Does what the messages say, and nothing else."""
        if "--raw`" in clone.evmill("build", ok=None) and clone.status:
            clone.evmill("pull", "--raw")
            clone.evmill("build")
        assert not clone.status, (self.log, clone.stdout)
        assert clone.run("git", "diff", "--name-only", "--diff-filter=U") == "", self.log
        clone.commit()

    def _new_name(self):
        self._count += 1
        return f"take{self._count}"
