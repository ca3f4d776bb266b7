import numpy as np
import pytest

from evmill.inputs.boxes.audit_file import Audit, AuditedSample, dump_audit, load_audit
from evmill.inputs.boxes.corrections_file import ReviewedBox
from evmill.labels.reviewing.audit import audit_summary, count_right, joint_digest, ratio_with_interval
from support.labelling import interval_coverage


def boxes(*entries):
    return [ReviewedBox(-1, label, (x, 0, 10, 10)) for label, x in entries]


def test_a_label_is_right_once_with_the_right_class_at_half_overlap():
    truth = boxes(("car", 0), ("car", 50), ("bus", 100), ("bus", 150))
    assert count_right(boxes(("car", 3), ("car", 0), ("car", 54), ("car", 100), ("object", 150)), truth) == (2, 5, 4)
    assert count_right([], []) == (0, 0, 0)


@pytest.mark.parametrize("count", [10, 40])
@pytest.mark.parametrize("errors", ["scattered", "by sample", "a few crowded samples"])
def test_the_intervals_hold_the_true_value(errors, count):
    rng = np.random.default_rng(1)
    true, chance = rng.poisson(6, 3000), np.full(3000, 0.85)
    if errors == "by sample":
        chance = rng.beta(1.6, 0.4, 3000)
    if errors == "a few crowded samples":
        is_bad = rng.random(3000) < 0.04
        true, chance = np.where(is_bad, 2 * true, true), np.where(is_bad, 0.1, 0.99)
    right = rng.binomial(true, chance)
    counts = np.column_stack([right, right + rng.poisson(0.3 + 2 * (1 - chance)), true]).astype(float)
    *held, _, width = interval_coverage(counts, count, 300)
    assert min(held) >= 0.93
    assert width < 2.2 / np.sqrt(count)


def test_a_flawless_draw_claims_no_certainty():
    share, (low, high) = ratio_with_interval(np.full(20, 5.0), np.full(20, 5.0))
    assert (share, high) == (1, 1)
    assert low == pytest.approx(0.025 ** (1 / 20), abs=0.03), "as if whole samples were right or wrong"
    assert ratio_with_interval(np.zeros(3), np.zeros(3)) == (None, None)


def test_an_audit_outlasts_a_rename_but_not_other_labels_or_another_sequence(tmp_path):
    sample = AuditedSample("a", "1", 0, 0, "frame", boxes(("car", 0)), boxes(("car", 0), ("car", 50)))
    (path := tmp_path / "audit.json").write_text(dump_audit(Audit(None, joint_digest("12"), 30, [sample])))
    later = [{"z": "1", "b": "2"}, {"a": "1", "b": "3"}, {"a": "1", "b": "2", "c": "4"}]
    assert [audit_summary(load_audit(path), digests).outdated for digests in later] == [False, True, True]
    assert audit_summary(load_audit(path), later[0]).recall == 0.5
