"""One build at a time. The lock is the operating system's, so it ends with its process and never needs clearing."""

import fcntl
from typing import TextIO

from evmill.errors import EvmillError
from evmill.layout import STATE


def take_lock() -> TextIO:
    """Held until the returned file is closed."""
    STATE.mkdir(exist_ok=True)
    file = (STATE / "lock").open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise EvmillError("Another build of this project is running. Wait for it, or stop it.") from None
    return file
