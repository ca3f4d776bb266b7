import json

from evmill.engine.stamps import remove_result, swap_in

OLD, NEW = "a" * 20 + ".done", "b" * 20 + ".done"


def stamped(folder, stamp, **files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    (folder / stamp).write_text(json.dumps({"outputs": dict.fromkeys(files, "")}))
    return folder


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


def test_a_swap_replaces_listed_files_and_moves_a_stranger_of_the_same_name_aside(tmp_path):
    folder = stamped(tmp_path / "out", OLD, **{"deep/old.txt": "old", "both.txt": "old"})
    (folder / "new.txt").write_text("the user's")
    swap_in(stamped(tmp_path / "partial", NEW, **{"both.txt": "new", "new.txt": "new"}), folder / NEW)
    found = contents(folder)
    assert list(json.loads(found.pop(NEW))["outputs"]) == ["both.txt", "new.txt"]
    assert found == {"both.txt": "new", "new.txt": "new", "new.txt.kept": "the user's"}
    assert not (folder / "deep").exists()


def test_a_stamp_cannot_lead_a_deletion_out_of_its_folder(tmp_path):
    (tmp_path / "out").mkdir()
    folder = stamped(tmp_path / "out", OLD, **{"../beside.txt": "mine", str(tmp_path / "absolute.txt"): "mine"})
    remove_result(folder)
    assert contents(tmp_path) == {"beside.txt": "mine", "absolute.txt": "mine"}


def test_a_swap_overwrites_no_file_that_was_moved_aside_before(tmp_path):
    folder = stamped(tmp_path / "out", OLD, **{"old.txt": "old"})
    (folder / "a.txt").write_text("second")
    (folder / "a.txt.kept").write_text("first")
    swap_in(stamped(tmp_path / "partial", NEW, **{"a.txt": "new"}), folder / NEW)
    found = contents(folder)
    del found[NEW]
    assert found == {"a.txt": "new", "a.txt.kept": "first", "a.txt.kept.kept": "second"}
