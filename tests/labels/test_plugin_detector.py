import numpy as np
import pytest

from evmill.errors import EvmillError
from evmill.labels.detectors.plugin import detect_with_plugin
from evmill.plugins import DETECTORS

BLUE = np.full((4, 6, 3), [255, 0, 0], np.uint8)


def test_a_plugin_is_shown_rgb(monkeypatch):
    monkeypatch.setitem(DETECTORS, "mine", lambda rgb: [((-1, 2, 3, 4), rgb[0, 0, 2] / 255, "blue")])
    boxes, scores, names = detect_with_plugin("mine", BLUE)
    assert (boxes.tolist(), scores.tolist(), names) == ([[-1, 2, 3, 4]], [1], ["blue"])


@pytest.mark.parametrize(
    "found",
    [((1, 2, 3, 4), 90, "car"), ((1, 2, -3, 4), 0.9, "car"), ((np.nan, 2, 3, 4), 0.9, "car"), (1, 2, 3, 4)],
    ids=["a score in per cent", "a negative width", "no number", "only a box"],
)
def test_an_impossible_object_is_refused(found, monkeypatch):
    monkeypatch.setitem(DETECTORS, "mine", lambda rgb: [found])
    with pytest.raises(EvmillError, match="Each object must be"):
        detect_with_plugin("mine", BLUE)
