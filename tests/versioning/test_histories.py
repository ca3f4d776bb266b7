"""Whatever three people do, the result is that of a build from nothing, and every release verifies."""

import socket
from importlib.util import find_spec

import pytest

from support.histories import History
from support.shared import need
from support.team import found

LONG = pytest.mark.long


@pytest.mark.parametrize("seed", [*range(2), *(pytest.param(seed, marks=LONG) for seed in range(2, 32))])
def test_a_random_history(tmp_path, seed):
    history = History(found(tmp_path), seed)
    history.play(13 if seed < 2 else 26)
    history.check()


@pytest.fixture
def bucket():
    need(find_spec("moto"), "the `s3` and `dev` extras")
    import boto3
    from moto.server import ThreadedMotoServer

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    server, url = ThreadedMotoServer("127.0.0.1", port, verbose=False), f"http://127.0.0.1:{port}"
    server.start()
    try:
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        boto3.client("s3", "us-east-1", endpoint_url=url, **keys).create_bucket(Bucket="data")
        yield url
    finally:
        server.stop()


def test_a_history_on_s3(tmp_path, bucket):
    options = {"endpointurl": bucket, "region": "us-east-1", "access_key_id": "test", "secret_access_key": "test"}
    first = found(tmp_path, "\n    ".join(["s3://data/store", *(f"{key} = {value}" for key, value in options.items())]))
    history = History(first, 100)
    history.play(13)
    history.check()
    reader = first.colleague("reader")
    reader.run("git", "checkout", "--quiet", history.releases[-1])
    reader.run("dvc", "pull")
    assert "no faults" in reader.evmill("verify"), "DVC itself reads what evmill sent"
    reader.run("dvc", "remote", "modify", "--local", "storage", "url", "s3://data/mistyped")
    assert "is empty or absent" in reader.evmill("push", ok=False)
