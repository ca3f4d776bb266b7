from pathlib import Path

import pytest

from evmill import plugins
from evmill.config.labels import Labels
from evmill.config.schema import validated
from evmill.errors import EvmillError


def test_a_plug_ins_detector_can_be_named(monkeypatch):
    monkeypatch.setitem(plugins.DETECTORS, "ours", lambda frame: [])
    assert validated(Labels, {"detector": "ours"}, Path("params.yaml")).detector == "ours"
    with pytest.raises(EvmillError, match=r"no detector 'our'. The known ones are auto, yolo, .*none, ours\."):
        validated(Labels, {"detector": "our"}, Path("params.yaml"))
