"""Hashes a job's files for DVC while the other jobs still run."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.pool import ThreadPool
from pathlib import Path

from evmill.engine.hashes import MD5, SHA256, FileHashes
from evmill.engine.stamps import read_stamp


@contextmanager
def hashing_results(hashes: FileHashes) -> Iterator[Callable[[Path], object]]:
    """Gives a function that takes a new stamp, and has a thread hash its files. The block's end waits for the thread.

    A file that cannot be hashed here is left to whoever needs it.
    """
    with ThreadPool(1) as pool:
        yield lambda stamp: pool.apply_async(_hash_outputs, (stamp, hashes))
        pool.close()
        pool.join()


def _hash_outputs(stamp: Path, hashes: FileHashes) -> None:
    """Lets `hashes` learn both digests of each file of a stamp. The SHA-256 is taken from the stamp where it can be."""
    stamped_ns = stamp.stat().st_mtime_ns
    content = read_stamp(stamp) or {}
    for name, sha256 in content["outputs"].items():
        file = f"{stamp.parent}/{name}"
        if os.stat(file).st_ctime_ns < stamped_ns:  # it is still the file that its job hashed
            hashes.learn(file, {SHA256: sha256})
        hashes.digests(file, (MD5, SHA256))
