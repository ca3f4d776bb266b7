"""DVC's cache, which shares its bytes with the project's files.

Where the file system has no reflinks, a file and its cache entry are one read-only inode. Whoever overrides that and
writes into the file changes both, so no entry is trusted: each is hashed before it is used or sent.
"""

import os
import shutil
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from evmill.engine.digests import Digests
from evmill.records.files import Hashes, hash_file, reflink, replacing
from evmill.records.pointers import Listing, Out, listing_bytes, md5_of, parse_listing
from evmill.records.settings import dvc_folder, dvc_settings

_READ_ONLY = 0o444
_SHARED_FOLDER = 0o2775
_SMALL_BYTES = 32 << 10
_TEXT_BYTES = 16 << 20
_TEXT = (".yaml", ".yml", ".json", ".txt", ".csv", ".tsv", ".xml", ".md")


class Cache:
    def __init__(self, digests: Digests) -> None:
        self._digests = digests
        self._placed: set[str] = set()
        self._checked: dict[str, Hashes] = {}

    @cached_property
    def _settings(self) -> dict[str, str]:
        return dict(dvc_settings()["cache"])

    @cached_property
    def _folder(self) -> str:
        return f"{self._settings.get('dir') or dvc_folder() / 'cache'}/files/md5"

    def path(self, md5: str) -> str:
        return f"{self._folder}/{md5[:2]}/{md5[2:]}"

    def has(self, md5: str) -> bool:
        return os.path.exists(self.path(md5))

    def checked(self, md5: str) -> Hashes | None:
        """None if there is no such entry. A damaged one is thrown out."""
        if not self.has(md5):
            return None
        hashes = self._checked.get(md5) or hash_file(self.path(md5))
        if hashes.md5 != md5.removesuffix(".dir"):
            os.unlink(self.path(md5))
            return None
        self._checked[md5] = hashes
        return hashes

    def arrived(self, md5: str, hashes: Hashes) -> None:
        """Of an entry that was just fetched and checked."""
        os.chmod(self.path(md5), _READ_ONLY)
        self._checked[md5] = hashes

    def listing(self, out: Out) -> Listing | None:
        if not out.is_folder:
            return {"": out.md5}
        return parse_listing(Path(self.path(out.md5)).read_bytes()) if self.checked(out.md5) else None

    def keep_listing(self, listing: Listing) -> None:
        if "" not in listing and not self.checked(md5 := md5_of(listing)):
            with replacing(self.room_for(md5)) as partial:
                Path(partial).write_bytes(listing_bytes(listing))
                os.chmod(partial, _READ_ONLY)

    def keep(self, file: str, hashes: Hashes, is_input: bool) -> None:
        """Takes in a file that was just hashed. It takes the place of an entry that is a copy, which frees that."""
        status, entry = os.stat(file), self.path(hashes.md5)
        old = os.stat(entry) if self.has(hashes.md5) else None
        if old and (os.path.samestat(status, old) or (old.st_nlink > 1 and self.checked(hashes.md5))):
            self._digests.learn(file, hashes.sha256)
            return
        # An input with a second name may be the user's original, which must not become read-only or be tied to ours.
        may_link = _may_link(file, status.st_size, is_input) and not (is_input and status.st_nlink > 1)
        if may_link:
            self._enter(file, hashes, may_link=True)
        else:
            self.keep_copy(file, hashes)
        self._digests.learn(file, hashes.sha256)

    def keep_copy(self, file: str, hashes: Hashes) -> None:
        if not self.checked(hashes.md5):
            self._enter(file, hashes, may_link=False)

    def place(self, md5: str, file: str, is_input: bool) -> Hashes:
        """Puts an entry that has been checked in a file's place."""
        hashes, status = self._checked[md5], os.stat(self.path(md5))
        # Were two equal frames one inode, a forced edit of one would change the other. Built files have their stamps.
        is_free = status.st_nlink == 1 or (md5 in self._placed and not is_input)
        may_link = is_free and _may_link(file, status.st_size, is_input)
        with replacing(file) as partial:
            _share(self.path(md5), partial, may_link)
        if may_link and not is_input:
            self._placed.add(md5)
        self._digests.learn(file, hashes.sha256)
        return hashes

    def let_go(self, md5: str, file: str) -> bool:
        """Throws out the entry if it is the same inode as a file that no longer has this content."""
        if self.has(md5) and os.path.samefile(file, self.path(md5)):
            self._checked.pop(md5, None)
            os.unlink(self.path(md5))
            return True
        return False

    def _enter(self, file: str, hashes: Hashes, may_link: bool) -> None:
        with replacing(self.room_for(hashes.md5)) as partial:
            _share(file, partial, may_link)
            with suppress(PermissionError):
                os.chmod(partial, _READ_ONLY)

    def room_for(self, md5: str) -> str:
        """An entry's path, in a folder that exists."""
        folder = Path(self.path(md5)).parent
        if not folder.is_dir():
            folder.mkdir(parents=True, exist_ok=True)
            for made in (folder, *folder.parents[:3]) if self._settings.get("shared") else ():
                with suppress(PermissionError):
                    made.chmod(_SHARED_FOLDER)
        return self.path(md5)


def _may_link(file: str, size: int, is_input: bool) -> bool:
    """What people edit, or training overwrites, stays a writable copy."""
    if is_input and file.lower().endswith((".pt", ".onnx")):
        return False
    return size > (_TEXT_BYTES if is_input and file.lower().endswith(_TEXT) else _SMALL_BYTES)


def _share(source: str, target: str, may_link: bool) -> None:
    if reflink(source, target):
        return
    if may_link:
        with suppress(OSError):  # another disk, another owner, or no hard links
            os.link(source, target)
            with suppress(PermissionError):
                os.chmod(source, _READ_ONLY)
            return
    shutil.copyfile(source, target)
