"""Jobs share a machine's GPUs by their `device` settings."""

import os

import pytest

from evmill.engine.gpus import ON_CLUSTER, own_gpu, usable_gpus
from evmill.layout import STATE


@pytest.mark.parametrize(
    ("visible", "devices", "count"),
    [
        ("4,5,6", [], 0),
        ("4,5,6", ["cuda", "cuda:1"], 3),
        ("4,5,6", ["cuda:1", "cuda:1"], 1),
        ("4,5,6", ["cuda:0,1", "cuda:1"], 2),
        ("", ["cuda"], 1),
    ],
)
def test_as_many_gpus_count_as_the_devices_can_use(monkeypatch, visible, devices, count):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert usable_gpus(devices) == count


def test_a_job_for_any_gpu_gets_one_that_no_other_job_holds(here, monkeypatch):
    STATE.mkdir()
    monkeypatch.delenv(ON_CLUSTER, raising=False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6")
    with own_gpu("cuda:0,1"):
        assert os.environ["CUDA_VISIBLE_DEVICES"] == "4,5,6"
        with own_gpu("cuda"):
            assert os.environ["CUDA_VISIBLE_DEVICES"] == "6"
