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

_MOST_COPIED_BYTES = 32 << 10
"""A file up to this size is copied. A hard link would save little, and would make the file read-only."""
_MOST_COPIED_TEXT_BYTES = 16 << 20
"""An input of text up to this size is copied, so that people can edit it."""
_TEXT_SUFFIXES = (".yaml", ".yml", ".json", ".txt", ".csv", ".tsv", ".xml", ".md")
_WEIGHTS_SUFFIXES = (".pt", ".onnx")


def md5_of(listing: Listing) -> str:
    """Gives DVC's name for a file's or a folder's content. A folder's ends in `.dir`."""
    if "" in listing:
        return listing[""]
    return str(_tree_of(listing).oid)


def _tree_of(listing: Listing) -> Any:
    """Converts a folder's listing to DVC's `Tree`."""
    from dvc_data.hashfile.hash_info import HashInfo
    from dvc_data.hashfile.tree import Tree

    tree = Tree()
    for name, md5 in listing.items():
        tree.add(tuple(name.split("/")), None, HashInfo(MD5, md5))
    tree.digest()
    return tree


class Cache:
    """Wraps `odb`, DVC's object database. `stated_links` is DVC's `cache.type`, if the user has set that.

    In the methods, `is_input` tells raw files and weights from built files.
    """

    def __init__(self, odb: Any, stated_links: list[str] | None, hashes: FileHashes) -> None:
        self.odb = odb
        self._stated_links = stated_links
        self._hashes = hashes
        self._placed_results: set[str] = set()
        """The MD5s of the built files that this command has made from the cache."""

    def path(self, md5: str) -> str:
        return str(self.odb.oid_to_path(md5))

    def has(self, md5: str) -> bool:
        return os.path.exists(self.path(md5))

    def is_intact(self, md5: str) -> bool:
        """Tells whether an entry is there, and has the content that its name says."""
        if not self.has(md5):
            return False
        digests = self._hashes.digests(self.path(md5), (self.odb.hash_name, SHA256))
        return digests[self.odb.hash_name] == md5.removesuffix(".dir")

    def is_linked_to(self, md5: str, file: str) -> bool:
        """Tells whether a file is a hard or symbolic link to this entry."""
        return self.has(md5) and os.path.samefile(file, self.path(md5))

    def listing(self, out: Out) -> Listing | None:
        """Gives the files of a version, or None if the cache lacks its listing."""
        from dvc_data.hashfile.hash_info import HashInfo
        from dvc_data.hashfile.tree import Tree
        from dvc_objects.errors import ObjectFormatError

        if not out.is_folder:
            return {"": out.md5}
        if not self.is_intact(out.md5):
            return None

        try:
            tree = Tree.load(self.odb, HashInfo(self.odb.hash_name, out.md5))
        except ObjectFormatError as error:
            raise EvmillError(f"A recorded folder lists something that cannot be a file in it: {error}.") from error
        listing = {"/".join(parts): digest.value for parts, _, digest in tree}
        for name, md5 in listing.items():
            leaves_folder = name.startswith("/") or ".." in name.split("/")
            if leaves_folder or not re.fullmatch("[0-9a-f]{32}", md5):
                raise EvmillError(f"A recorded folder lists {name!r}, which cannot be a file in it.")
        return listing

    def listings(self) -> dict[str, Listing]:
        """Gives every folder's listing that the cache holds, by its MD5."""
        listings = {}
        for path in Path(self.odb.path).glob("??/*.dir"):
            md5 = path.parent.name + path.name
            if listing := self.listing(Out("", md5)):
                listings[md5] = listing
        return listings

    def add_listing(self, listing: Listing) -> None:
        """Stores a folder's listing, in place of a damaged one if need be. A single file has none to store."""
        if "" in listing:
            return
        tree = _tree_of(listing)
        if not self.is_intact(tree.oid):
            self.odb.delete(tree.oid)
            self.odb.add(tree.path, tree.fs, tree.oid)

    def add_files(self, files: Mapping[str, str], is_input: bool, may_link: bool = True) -> None:
        """Stores files, given as {path: MD5}. A hard link replaces an entry that is a copy, which frees its space."""
        to_link: dict[str, str] = {}
        to_copy: dict[str, str] = {}
        for file, md5 in files.items():
            if self._hashes.of_file(file, self.odb.hash_name) != md5:
                raise EvmillError(f"{file} changed while evmill worked on it. Try again once nothing is writing to it.")
            if self.is_linked_to(md5, file):
                continue

            will_link = may_link and self._suits_hard_link(file, is_input)
            replaces_copy = will_link and self.has(md5) and os.stat(self.path(md5)).st_nlink == 1
            if replaces_copy or not self.is_intact(md5):
                batch = to_link if will_link else to_copy
                batch.setdefault(md5, file)

        self._store(to_link, hardlink=True)
        self._store(to_copy, hardlink=False)
        if may_link and self._stated_links and self._stated_links[0] == "symlink":
            self.place(files, is_input)

    def place(self, files: Mapping[str, str], is_input: bool, may_link: bool = True) -> None:
        """Makes files, given as {path: MD5}, from their entries, in order. The entries must have been found intact."""
        for file, md5 in files.items():
            status = os.stat(self.path(md5))
            # Were two equal frames one inode, a forced edit of one would change the other. Built files have stamps.
            may_share = status.st_nlink == 1 or md5 in self._placed_results or bool(self._stated_links)
            if may_link and may_share and self.odb.is_protected(self.path(md5)):
                link_types = self._link_types(file, status.st_size, is_input)
            else:
                link_types = ["reflink", "copy"]

            self._place_file(md5, file, link_types)
            if not is_input:
                self._placed_results.add(md5)

    def _suits_hard_link(self, file: str, is_input: bool) -> bool:
        """Tells whether a file may enter the cache as a hard link, which makes it read-only."""
        status = os.stat(file)
        if is_input and status.st_nlink > 1:  # its other name may be the user's original
            return False
        return "hardlink" in self._link_types(file, status.st_size, is_input)

    def _store(self, files_by_md5: dict[str, str], hardlink: bool) -> None:
        """Makes cache entries from files, in place of any that are there."""
        from dvc.fs import localfs

        with self._hashes.carried({file: file for file in files_by_md5.values()}):
            for md5 in files_by_md5:
                self.odb.delete(md5)
            paths = [os.path.abspath(file) for file in files_by_md5.values()]
            self.odb.add(paths, localfs, list(files_by_md5), hardlink=hardlink)

        for md5, file in files_by_md5.items():
            entry = self.path(md5)
            self._hashes.learn(entry, self._hashes.digests(file, ()))
            if self.is_linked_to(md5, file) and not self.odb.is_protected(entry):
                self._place_file(md5, file, ["copy"])  # without chmod, nothing would keep edits from the entry

    def _place_file(self, md5: str, file: str, link_types: list[str]) -> None:
        """Makes or replaces a file atomically, by the first of the link types that the file system supports."""
        from dvc.fs import localfs
        from dvc_objects.fs.generic import transfer

        entry = self.path(md5)
        with self._hashes.carried({entry: entry}), replacing(Path(file)) as partial:
            transfer(localfs, entry, localfs, str(partial.absolute()), links=list(link_types))
        self._hashes.learn(file, self._hashes.digests(entry, ()))

    def _link_types(self, file: str, size: int, is_input: bool) -> list[str]:
        """Lists the ways to share a file's bytes, best first. What people edit or training overwrites is a copy."""
        if self._stated_links:
            return self._stated_links

        is_text = is_input and file.lower().endswith(_TEXT_SUFFIXES)
        is_weights = is_input and file.lower().endswith(_WEIGHTS_SUFFIXES)
        most_copied_bytes = _MOST_COPIED_TEXT_BYTES if is_text else _MOST_COPIED_BYTES
        if is_weights or size <= most_copied_bytes:
            return ["reflink", "copy"]
        return ["reflink", "hardlink", "copy"]
