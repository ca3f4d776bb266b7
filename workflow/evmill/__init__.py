"""evmill turns raw event-camera and frame-camera recordings into a versioned dataset."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from evmill.errors import EvmillError, EvmillWarning

if TYPE_CHECKING:
    from evmill.dataset.opening import open_dataset
    from evmill.inputs.events.event_files import read_events

__all__ = ["EvmillError", "EvmillWarning", "open_dataset", "read_events"]
__version__ = "0.2.0"

# Every job and command imports this package, and most need neither pandas nor numba.
_LAZY = {"open_dataset": "evmill.dataset.opening", "read_events": "evmill.inputs.events.event_files"}


def __getattr__(name: str) -> Any:
    """Imports a function of the public API when it is first asked for."""
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'evmill' has no attribute {name!r}")
