"""DVC's cache, which shares its bytes with the project's files.

Where the file system has no reflinks, a file and its cache entry are one read-only inode. Whoever overrides that and
writes into the file changes both. DVC trusts a read-only entry, so evmill hashes each one before it uses or sends it.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from evmill.engine.hashes import MD5, SHA256, FileHashes
from evmill.errors import EvmillError
from evmill.layout import replacing
from evmill.versioning.store.pointers import Out

Listing = dict[str, str]
"""The MD5 of each file of a folder, by its path in the folder. A single file has the empty path."""

_SMALL_BYTES = 32 << 10
_TEXT_BYTES = 16 << 20
_TEXT = (".yaml", ".yml", ".json", ".txt", ".csv", ".tsv", ".xml", ".md")
_WEIGHTS = (".pt", ".onnx")


def md5_of(listing: Listing) -> str:
    """Gives DVC's name for a file's or a folder's content."""
    return listing[""] if "" in listing else str(_tree_of(listing).oid)


def _tree_of(listing: Listing) -> Any:
    from dvc_data.hashfile.hash_info import HashInfo
    from dvc_data.hashfile.tree import Tree

    tree = Tree()
    for name, md5 in listing.items():
        tree.add(tuple(name.split("/")), None, HashInfo(MD5, md5))
    tree.digest()
    return tree


class Cache:
    """Wraps DVC's object database. `stated_links` is `cache.type`, where the user has set that."""

    def __init__(self, odb: Any, stated_links: list[str] | None, hashes: FileHashes) -> None:
        self.odb = odb
        self._stated_links = stated_links
        self._hashes = hashes
        self._placed: set[str] = set()

    def path(self, md5: str) -> str:
        return str(self.odb.oid_to_path(md5))

    def has(self, md5: str) -> bool:
        return os.path.exists(self.path(md5))

    def is_sound(self, md5: str) -> bool:
        """Tells whether the entry is there, and has the content that its name says."""
        if not self.has(md5):
            return False
        digests = self._hashes.digests(self.path(md5), (self.odb.hash_name, SHA256))
        return digests[self.odb.hash_name] == md5.removesuffix(".dir")

    def is_tied(self, md5: str, file: str) -> bool:
        """Tells whether a file is a link to this entry."""
        return self.has(md5) and os.path.samefile(file, self.path(md5))

    def listing(self, out: Out) -> Listing | None:
        """Gives the files of a version, or None if the cache lacks its listing."""
        from dvc_data.hashfile.hash_info import HashInfo
        from dvc_data.hashfile.tree import Tree

        if not out.is_folder:
            return {"": out.md5}
        if not self.is_sound(out.md5):
            return None
        tree = Tree.load(self.odb, HashInfo(self.odb.hash_name, out.md5))
        listing = {"/".join(parts): digest.value for parts, _, digest in tree}
        for name, md5 in listing.items():
            if name.startswith("/") or ".." in name.split("/") or not re.fullmatch("[0-9a-f]{32}", md5):
                raise EvmillError(f"A recorded folder lists {name!r}, which cannot be a file in it.")
        return listing

    def listings(self) -> dict[str, Listing]:
        """Gives every folder's listing that the cache holds, by its MD5."""
        names = [path.parent.name + path.name for path in Path(self.odb.path).glob("??/*.dir")]
        return {md5: listing for md5 in names if (listing := self.listing(Out("", md5)))}

    def add_listing(self, listing: Listing) -> None:
        if "" not in listing:
            tree = _tree_of(listing)
            if not self.is_sound(tree.oid):
                self.odb.delete(tree.oid)
                self.odb.add(tree.path, tree.fs, tree.oid)

    def add_files(self, files: Mapping[str, str], is_input: bool, may_link: bool = True) -> None:
        """Takes in files, given with their MD5. A link takes the place of an entry that is a copy, which frees that."""
        from dvc.fs import localfs

        batches: dict[bool, dict[str, str]] = {True: {}, False: {}}
        for file, md5 in files.items():
            if self._hashes.of_file(file, self.odb.hash_name) != md5:
                raise EvmillError(f"{file} changed while evmill worked on it. Try again once nothing is writing to it.")
            if self.is_tied(md5, file):
                continue
            status = os.stat(file)
            # An input with a second name may be the user's original, which must not become read-only.
            is_own = may_link and not (is_input and status.st_nlink > 1)
            is_link = is_own and "hardlink" in self._links(file, status.st_size, is_input)
            is_spare = is_link and self.has(md5) and os.stat(self.path(md5)).st_nlink == 1
            if is_spare or not self.is_sound(md5):
                batches[is_link].setdefault(md5, file)
        for is_link, batch in batches.items():
            with self._hashes.carried({file: file for file in batch.values()}):
                for md5 in batch:
                    self.odb.delete(md5)
                self.odb.add(list(map(os.path.abspath, batch.values())), localfs, list(batch), hardlink=is_link)
            for md5, file in batch.items():
                self._hashes.learn(self.path(md5), self._hashes.digests(file, ()))
                if self.is_tied(md5, file) and not self.odb.is_protected(self.path(md5)):
                    self._place(md5, file, ["copy"])  # without chmod, nothing would keep edits from the entry
        if may_link and (self._stated_links or [""])[0] == "symlink":
            self.place(files, is_input)

    def place(self, files: Mapping[str, str], is_input: bool, may_link: bool = True) -> None:
        """Makes each file, in order, from the entry with its MD5. The entries must have been found sound."""
        for file, md5 in files.items():
            status = os.stat(self.path(md5))
            # Were two equal frames one inode, a forced edit of one would change the other. Built files have stamps.
            is_free = status.st_nlink == 1 or md5 in self._placed or bool(self._stated_links)
            is_link = may_link and is_free and self.odb.is_protected(self.path(md5))
            self._place(md5, file, self._links(file, status.st_size, is_input) if is_link else ["reflink", "copy"])
            if not is_input:
                self._placed.add(md5)

    def _place(self, md5: str, file: str, links: list[str]) -> None:
        from dvc.fs import localfs
        from dvc_objects.fs.generic import transfer

        entry = self.path(md5)
        with self._hashes.carried({entry: entry}), replacing(Path(file)) as partial:
            transfer(localfs, entry, localfs, str(partial.absolute()), links=list(links))
        self._hashes.learn(file, self._hashes.digests(entry, ()))

    def _links(self, file: str, size: int, is_input: bool) -> list[str]:
        """Lists the ways to share a file's bytes, best first. What people edit or training overwrites is a copy."""
        if self._stated_links:
            return self._stated_links
        is_text = is_input and file.lower().endswith(_TEXT)
        is_weights = is_input and file.lower().endswith(_WEIGHTS)
        if is_weights or size <= (_TEXT_BYTES if is_text else _SMALL_BYTES):
            return ["reflink", "copy"]
        return ["reflink", "hardlink", "copy"]
