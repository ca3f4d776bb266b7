"""add, remove and rename."""

import pytest

from support.team import found
from support.tiny import save_tiny


def test_add_checks_all_recordings_before_it_copies_one(first, tmp_path):
    for name in ("a/east", "a/west", "b/east"):
        save_tiny(tmp_path / name, frames=3)
    assert "Two of these" in first.evmill(
        "add", tmp_path / "a/west", tmp_path / "a/east", tmp_path / "b/east", ok=False
    )
    assert "does not exist" in first.evmill("add", tmp_path / "a/west", tmp_path / "nothing", ok=False)
    assert not (first.raw / "west").exists()
    first.evmill("add", tmp_path / "a/west", tmp_path / "a/east")
    assert first.run("git", "status", "--porcelain") == "A  data/raw/east.dvc\nA  data/raw/west.dvc\n"
    original = (tmp_path / "a/west/events.npy").stat()
    assert (original.st_nlink, bool(original.st_mode & 0o200)) == (1, True)


def test_remove_deletes_only_what_a_remote_holds(first):
    first.add("east", 3)
    first.build()
    first.commit()
    assert "no remote holds all of it" in first.evmill("remove", "east")
    (first.raw / "south" / "notes.md").write_text("new")
    assert "data/raw/south is kept" in first.evmill("remove", "south")
    first.add("west", 4)
    first.correct("north", 1, 30)
    assert "corrections/north.json is kept" in first.evmill("remove", "north")
    assert {path.name for path in first.raw.glob("[!.]*")} == {"east", "south", "west", "west.dvc"}
    first.build()
    assert first.open().sequences == ["west"]
    assert [path.name for path in first.root.glob("data/versions/[!@]*.dvc")] == ["west.dvc"]


def test_remove_keeps_the_folder_while_the_remote_is_away(first):
    storage = first.root.with_name("storage")
    storage.rename(storage.with_name("unmounted"))
    first.evmill("remove", "north")
    assert (first.raw / "north" / "events.npy").exists()


def made_again(clone, act):
    def inodes():
        return {
            path.stat().st_ino: path
            for path in clone.built.rglob("*")
            if path.suffix in (".h5", ".parquet", ".yaml", ".jpg")
        }

    before = inodes()
    act()
    clone.build()
    return {path.relative_to(clone.built).parts[0] for inode, path in inodes().items() if inode not in before}


def test_rename_keeps_corrections_split_and_rig_and_computes_nothing(tmp_path):
    first = found(tmp_path)
    first.add("north", rig="mast")
    save_tiny(first.raw / "south", 1, 6, rig="mast")
    (first.raw / "south" / "calibration.yaml").unlink()
    first.decide("north", "tags: {weather: rain}")
    first.build()
    t_us = first.correct("north", 2, 30)
    first.set(splits={"sequences": {"north": "test"}})
    with (first.root / "params.yaml").open("a") as params:
        params.write("# north is the best\n")
    first.share()
    second = first.colleague("second")
    second.evmill("pull", "--raw")
    assert made_again(first, lambda: first.evmill("rename", "north", "2024")) <= {"dataset", "exports"}
    renamed = first.open().sequence("2024")
    assert (first.splits()["2024"], first.open().rig("2024"), renamed.tags) == ("test", "mast", {"weather": "rain"})
    assert set(renamed.boxes.query("source == 'corrected'")["t_us"]) == {t_us}
    assert "# north is the best" in (first.root / "params.yaml").read_text()
    assert first.files() == first.from_scratch(tmp_path / "scratch")
    first.share()
    second.merge()
    second.build()
    assert "data/raw/north is now data/raw/2024" in second.printed
    assert second.files() == first.files()


def test_rename_needs_no_raw_data(first, second):
    for clone in (first, second):
        clone.evmill("rename", "north", "east")
        clone.build()
        clone.commit()
    assert not list(second.raw.glob("*/*"))
    assert first.run("git", "rev-parse", "HEAD^{tree}") == second.run("git", "rev-parse", "HEAD^{tree}")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("north", "south", "exists already"),
        ("east", "west", "no sequence east"),
        ("north", "a/b", "cannot be the name"),
    ],
)
def test_a_refused_rename_changes_nothing(first, old, new, message):
    assert message in first.evmill("rename", old, new, ok=False)
    assert first.run("git", "status", "--porcelain") == ""


def test_a_trimmed_sequence_keeps_each_samples_split(tmp_path):
    first = found(tmp_path, splits={"by": "time", "gap_s": 0.1}, labels={"detector": "none"}, exports=[])
    first.add("north", frames=60)
    first.build()

    def by_instant():
        dataset = first.open()
        return dict(dataset.splits.merge(dataset.sequence("north").frames)[["t_us", "split"]].to_numpy())

    before = by_instant()
    assert set(before.values()) == {"train", "val", "test"}
    assert first.build() == set()
    times = first.raw / "north" / "frames.txt"
    times.write_text("".join(times.read_text().splitlines(keepends=True)[:-4]))
    for path in sorted((first.raw / "north" / "frames").iterdir(), key=lambda path: int(path.stem))[-4:]:
        path.unlink()
    first.build()
    assert by_instant() == dict(list(before.items())[:-4])
