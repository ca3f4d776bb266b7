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
    if rev is None and path.is_dir() and not (path / "HEAD").is_file():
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


def _open_folder(path: Path) -> Dataset:
    if (path / PUBLISHED_INDEX).is_file():
        from evmill.dataset.published import PublishedDataset

        return PublishedDataset(path.resolve())
    if (path / "SHA256SUMS").is_file() and not is_dataset(path):
        raise EvmillError(f"{path} lacks {PUBLISHED_INDEX}. Download that too, or publish the release again.")
    if (path / FETCHED).is_file():
        fetched = read_json(path / FETCHED)
        if not fetched["sequences"]:
            raise EvmillError(f"{path} holds no whole sequence. Run `evmill get` for it without `--export`.")
        return Dataset(LocalStore(path.resolve()), set(fetched["sequences"]))
    is_build = (path / DatasetIndex.name).is_dir() and not (path / "data").is_dir()
    return Dataset(LocalStore((path if is_build else path / "data" / "build").resolve()))
