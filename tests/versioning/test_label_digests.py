import json

import pytest

from evmill.versioning.releases.label_digests import label_changes, packed_labels


def described(digests):
    return {"frames": [[0, len(digests) - 1]]} | packed_labels(list(range(len(digests))), digests)


def test_an_hour_takes_a_few_kilobytes():
    assert len(json.dumps(described([f"{frame:08x}" for frame in range(108_000)]))) < 5000


@pytest.mark.parametrize(("count", "most_edited"), [(500, 1), (3000, 8)])
def test_an_edit_is_found_and_new_labels_are_no_edit(count, most_edited):
    old = ["-"] * 64 + [f"{frame:08x}" for frame in range(64, count)]
    assert label_changes(described(old), described(old)) == (0, 0)
    assert label_changes(described(old), described(["empty"] * 64 + old[64:])) == (64, 0)
    swapped = [*old[:200], old[201], old[200], *old[202:]]
    assert 2 <= label_changes(described(old), described(swapped))[1] <= 2 * most_edited


def test_a_manifest_with_a_digest_for_each_sample_compares_with_one_of_blocks():
    digests = [f"{frame:08x}" for frame in range(3000)]
    released = {"frames": [[0, 2999]], "labels": " ".join(digests)}
    assert label_changes(released, described(digests)) == (0, 0)
    assert label_changes(released, described([*digests[:-1], "empty"])) == (0, 8)
