"""Tells the project's real remote from an empty folder in its place, such as an unmounted disk leaves.

A remote gets a random name, its mark, at the first push. Each clone and each release remembers the marks it has seen.
"""

import json
import re
import uuid
from pathlib import Path

from evmill.engine.memory import SavedCache
from evmill.versioning.history import at_tag
from evmill.versioning.releases.tags import manifest_path
from evmill.versioning.store.remotes import Remote, RemoteError
from evmill.versioning.store.repository import DVC_CONFIG

KNOWN_MARKS = "remotes"
"""The topic of the `SavedCache` in which a clone remembers each remote's mark, by its URL."""


def recognise_remote(remote: Remote, last_release: str | None, is_new: bool) -> str:
    """Gives the mark that a remote must bear. It stops if the remote seems another one, unless `is_new` allows that."""
    found = remote.mark()
    expected = SavedCache(KNOWN_MARKS).get(remote.url)
    holds_release = True
    if last_release:
        manifest = json.loads(at_tag(last_release, manifest_path(last_release)) or "{}")
        released_marks = manifest.get("remotes", {})
        if _has_same_url(remote, last_release, took_release=remote.name in released_marks):
            expected = released_marks.get(remote.name, expected)
            if not released_marks and not found:  # it was released before remotes had marks
                holds_release = _holds_folder_of(remote, last_release)

    has_right_mark = expected is None or expected == found
    has_parent_folder = remote.folder is None or Path(remote.folder).parent.is_dir()
    is_recognised = has_right_mark and holds_release and has_parent_folder
    if not is_recognised and not is_new:
        what = "is not the one that this project was pushed to" if found else "is empty or absent"
        raise RemoteError(
            f"Nothing was sent, since {remote} {what}. If its disk is not mounted, mount it and run the "
            "same command again. If you mean to start it afresh, run `evmill push --new-remote`."
        )
    return str(expected or found or uuid.uuid4())


def _holds_folder_of(remote: Remote, release: str) -> bool:
    """Tells whether a remote has any of the folders in a release's dvc.lock, or that file names none."""
    folder_md5s = set(re.findall(r"[0-9a-f]{32}\.dir", at_tag(release, "dvc.lock")))
    return not folder_md5s or bool(remote.sizes(folder_md5s))


def _has_same_url(remote: Remote, release: str, took_release: bool) -> bool:
    """Tells whether .dvc/config gives a remote the URL that it gave it at a release. Else it need not hold that.

    A remote that the file names neither now nor then counts as the same if the release was pushed to it.
    """
    config_now = DVC_CONFIG.read_text(encoding="utf-8") if DVC_CONFIG.exists() else ""
    url_now = _stated_url(remote.name, config_now)
    url_then = _stated_url(remote.name, at_tag(release, DVC_CONFIG))
    return url_then == url_now and (bool(url_then) or took_release)


def _stated_url(name: str, config: str) -> str:
    """Gives a remote's URL in the text of a DVC settings file, or "" if it has none."""
    from configobj import ConfigObj

    sections = {title.lower(): section for title, section in ConfigObj(config.splitlines()).items()}
    return str(sections.get(f'remote "{name}"', {}).get("url", ""))
