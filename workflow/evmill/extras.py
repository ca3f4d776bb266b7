"""The optional parts of an installation, and what to say where one is missing."""

from importlib.util import find_spec

from evmill.errors import EvmillError

_LIBRARIES = {
    "anonymise": ("deface", "onnxruntime"),
    "huggingface": ("torch", "transformers", "timm"),
    "models": ("torch", "ultralytics"),
    "onnx": ("onnxruntime",),
    "tracking": ("trackers", "trackeval"),
    "view": ("rerun",),
}
"""The modules that each extra of pyproject.toml brings."""
_DESKTOP_LIBRARIES = ("libGL.so", "libglib-2.0.so", "libgthread-2.0.so", "libxcb.so")
"""The system's libraries that OpenCV's build for desktops loads, and that a cluster's node often lacks."""


def need_extra(extra: str, purpose: str, advice: str = "") -> None:
    """Raises an error that says how to install an extra, unless it is installed. `purpose` starts its sentence."""
    for library in _LIBRARIES[extra]:
        if find_spec(library) is None:
            raise EvmillError(
                f"{purpose} needs the `{extra}` extra ({library} is not installed). "
                f'Install it with `pip install ".[{extra}]"` in a checkout of evmill. {advice}'.rstrip()
            )


def mend_for_opencv(error: ImportError) -> str | None:
    """Says what to install if an import has failed for lack of a desktop's libraries, and else gives None."""
    if not str(error).startswith(_DESKTOP_LIBRARIES):
        return None
    return (
        f"OpenCV cannot start: {error}. An extra has installed its build for desktops. Go back to the one for servers "
        "with `pip install --force-reinstall --no-deps opencv-python-headless`, or install libGL and GLib "
        "(on Debian, `apt install libgl1 libglib2.0-0`)."
    )
