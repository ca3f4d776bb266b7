"""Lets one command at a time change a project. The operating system holds the lock, and frees it with its process."""

import fcntl
from typing import TextIO

from evmill.errors import EvmillError
from evmill.layout import STATE


def take_lock() -> TextIO:
    """Takes the project's lock, which is held until the returned file is closed."""
    STATE.mkdir(exist_ok=True)
    file = (STATE / "lock").open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise EvmillError(
            "Another build of this project is running, or another command that changes it. Wait for it, or stop it."
        ) from None
    except OSError as error:
        file.close()
        raise EvmillError(
            f"This project's file system gives no locks ({error.strerror}), so move the project or mount it with them: "
            "with `flock` on Lustre, and without `nolock` on NFS."
        ) from None
    return file
