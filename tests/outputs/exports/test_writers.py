from pathlib import Path
from types import SimpleNamespace

import pytest

from evmill import plugins
from evmill.config.params import Params
from evmill.config.schema import validated
from evmill.errors import EvmillError
from evmill.outputs.exports.writers import writer_of


def test_a_plugin_is_an_export_like_the_others(monkeypatch, tmp_path):
    monkeypatch.setitem(plugins.EXPORTERS, "names", lambda sequence, folder: (folder / sequence.name).touch())
    (export,) = validated(Params, {"exports": ["names"]}, Path("params.yaml")).exports
    writer = writer_of(export.format)
    writer.write_sequence(SimpleNamespace(sequence=SimpleNamespace(name="north")), tmp_path)
    assert (export.folder, writer.by_sequence) == ("names", True)
    assert [path.name for path in tmp_path.iterdir()] == ["north"]


def test_an_unknown_export_is_answered_with_the_known_ones(monkeypatch):
    monkeypatch.setitem(plugins.EXPORTERS, "names", print)
    with pytest.raises(EvmillError, match=r"'yollo', but should be 'openlabel', 'yolo', .*, 'names'"):
        validated(Params, {"exports": ["yollo"]}, Path("params.yaml"))
