"""Describes the exact Python environment, as a requirements file."""

import platform
from importlib import metadata

from evmill import __version__

REQUIREMENTS = "requirements.txt"
_NOT_LISTED = ("pip", "setuptools", "wheel", "evmill")


def requirements() -> str:
    """Lists the installed packages by name and version. An address might die, or hold a password."""
    versions: dict[str, str] = {}
    for package in metadata.distributions():
        about = package.metadata
        if about["Name"]:
            name = about["Name"].lower().replace("_", "-").replace(".", "-")
            versions.setdefault(name, about["Version"])  # the first on the path is the one that gets imported

    lines = [f"{name}=={version}" for name, version in sorted(versions.items()) if name not in _NOT_LISTED]
    heading = [
        f"# Python {platform.python_version()} on {platform.system()} {platform.machine()}, with evmill {__version__}.",
        f"# Install these with `pip install --requirement {REQUIREMENTS}`, and then that evmill with `--no-deps`.",
    ]
    return "\n".join(heading + lines) + "\n"
