"""Says what must stay off the default remote."""

from evmill.config.publishing import Anonymise
from evmill.config.schema import validated
from evmill.config.yaml_file import read_mapping
from evmill.layout import PARAMS

RAW_REMOTE = "raw"
"""A DVC remote of this name takes all that is private."""
NO_RAW_REMOTE = (
    f"Nothing was sent. `anonymise` is on, so the raw data and the unblurred results need a remote of their own, named "
    f"{RAW_REMOTE}. Add it, and commit .dvc/config:\n  dvc remote add {RAW_REMOTE} /private/folder"
)


def anonymised_sensors() -> list[str]:
    """Lists the kinds of camera that params.yaml wants anonymised. It reads no other setting, and loads no plug-in."""
    stated = read_mapping(PARAMS).get("anonymise") if PARAMS.exists() else None
    if stated is None:
        stated = {}
    return validated(Anonymise, stated, PARAMS).sensors
