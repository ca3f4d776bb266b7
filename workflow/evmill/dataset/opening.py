"""Opens a dataset wherever it is: in a project, at a git revision, or in a fetched or published folder."""

import warnings
from os import PathLike
from pathlib import Path

from evmill.artifacts.dataset import DatasetIndex
from evmill.dataset.reader import FETCHED, Dataset, LocalStore
from evmill.errors import EvmillError, EvmillWarning
from evmill.json_files import read_json
from evmill.layout import PUBLISHED_INDEX


def open_dataset(source: str | PathLike[str] = ".", rev: str | None = None) -> Dataset:
    """Opens a project, a publication or a git URL. With a URL or a `rev`, files are fetched as they are needed."""
    path = Path(source)
    if rev is None and path.is_dir() and not _is_bare_repository(path):
        dataset = _open_folder(path)
    else:
        from evmill.dataset.remote import RemoteStore

        dataset = Dataset(RemoteStore(str(source), rev))

    if dataset.missing:
        message = f"This dataset is incomplete: {', '.join(dataset.missing)} failed to build."
        warnings.warn(message, EvmillWarning, stacklevel=2)
    return dataset


def is_dataset(path: Path) -> bool:
    """Tells whether a folder is one that `open_dataset` opens."""
    return any((path / name).exists() for name in ("data/build", "dataset/index.json", PUBLISHED_INDEX))


def _is_bare_repository(path: Path) -> bool:
    return (path / "HEAD").is_file()


def _open_folder(path: Path) -> Dataset:
    """Opens a publication, a folder of `evmill get`, a project, or a project's data/build."""
    if (path / PUBLISHED_INDEX).is_file():
        from evmill.dataset.published import PublishedDataset

        return PublishedDataset(path.resolve())
    if (path / "SHA256SUMS").is_file() and not is_dataset(path):
        raise EvmillError(f"{path} lacks {PUBLISHED_INDEX}. Download that too, or publish the release again.")
    if (path / FETCHED).is_file():
        return _open_fetched(path)

    is_build = (path / DatasetIndex.name).is_dir() and not (path / "data").is_dir()
    build = path if is_build else path / "data" / "build"
    return Dataset(LocalStore(build.resolve()))


def _open_fetched(path: Path) -> Dataset:
    """Opens the sequences that `evmill get` has put into a folder."""
    sequences = read_json(path / FETCHED)["sequences"]
    if not sequences:
        raise EvmillError(f"{path} holds no whole sequence. Run `evmill get` for it without `--export`.")
    return Dataset(LocalStore(path.resolve()), only=set(sequences))
