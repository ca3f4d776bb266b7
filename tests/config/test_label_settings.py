from pathlib import Path

import pytest

from evmill import plugins
from evmill.config.labels import LabelSection
from evmill.config.schema import validated
from evmill.errors import EvmillError


def test_a_plug_ins_detector_can_be_named(monkeypatch):
    monkeypatch.setitem(plugins.DETECTORS, "ours", lambda frame: [])
    assert validated(LabelSection, {"detector": "ours"}, Path("params.yaml")).detector == "ours"
    with pytest.raises(EvmillError, match=r"no detector 'our'. The known ones are auto, yolo, .*none, ours\."):
        validated(LabelSection, {"detector": "our"}, Path("params.yaml"))


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({}, ("motion", 0.6, 1500)),
        ({"weights": "a.pt", "tracker": "emot"}, ("yolo", 0.8, 300)),
        ({"weights": "a.onnx", "policy": "threshold", "confidence": "auto"}, ("onnx", 0.8, 300)),
        ({"model": "some/model", "confidence": 0.9}, ("huggingface", 0.9, 1500)),
    ],
)
def test_the_detector_follows_the_weights_and_the_papers_methods_keep_their_values(stated, expected):
    labels = LabelSection(**stated)
    assert (labels.detector, labels.confidence, labels.max_gap_ms) == expected
