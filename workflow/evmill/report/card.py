"""A release's dataset card, and its Croissant 1.0 metadata."""

import re
from pathlib import Path
from typing import Any

import jinja2

from evmill.dataset.reader import Dataset
from evmill.report.statistics import measure

_CROISSANT_TERMS = (
    "citeAs column extract field fileProperty fileObject fileSet format includes isLiveDataset jsonPath key md5 "
    "parentField path recordSet references regex repeated replace samplingRate separator source subField transform"
)
_CONTEXT = {
    "@language": "en",
    "@vocab": "https://schema.org/",
    "sc": "https://schema.org/",
    "cr": "http://mlcommons.org/croissant/",
    "rai": "http://mlcommons.org/croissant/RAI/",
    "dct": "http://purl.org/dc/terms/",
    "conformsTo": "dct:conformsTo",
    "data": {"@id": "cr:data", "@type": "@json"},
    "dataType": {"@id": "cr:dataType", "@type": "@vocab"},
    "examples": {"@id": "cr:examples", "@type": "@json"},
    **{term: f"cr:{term}" for term in _CROISSANT_TERMS.split()},
}
_PARQUET = "application/x-parquet"
_SPLIT_FIELDS = {"sequence": "Text", "frame": "Integer", "split": "Text"}
_BOX_FIELDS = {"frame": "Integer", "t_us": "Integer", "track_id": "Integer", "label": "Text", "source": "Text"}
_BOX_FIELDS |= {"moving": "Boolean", **dict.fromkeys(("x", "y", "w", "h", "confidence"), "Float")}


def dataset_card(dataset: Dataset, about: dict[str, Any], settings: dict[str, Any], scores: dict[str, Any]) -> str:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), trim_blocks=True)
    environment.filters |= {"n": lambda value: f"{value:,.0f}", "cell": _as_text}
    context = {"dataset": dataset, "about": about, "labels": settings["labels"], "statistics": measure(dataset)}
    return environment.get_template("card.md.j2").render(context, scores=scores)


def croissant(dataset: Dataset, about: dict[str, Any], outputs: dict[str, str], date: str) -> dict[str, Any]:
    """File addresses are relative to the release's folder."""
    tables = {"splits": ("data/build/dataset/splits.parquet", _SPLIT_FIELDS)}
    files = ["data/build/dataset/splits.parquet"]
    for number, name in enumerate(dataset.sequences):
        tables[f"boxes-{number}"] = (f"data/build/labels/{name}/boxes.parquet", _BOX_FIELDS)
        places = [f"labels/{name}/boxes.parquet", f"triplets/{name}/triplets.parquet", f"events/{name}/events.h5"]
        places += [f"{step}/{name}/{step}.parquet" for step in ("depth", "flow")]
        files += [path for place in places if (path := f"data/build/{place}") in outputs]
    ids = {path: f"file-{number}" for number, path in enumerate(files)}
    distribution = [
        {
            "@type": "cr:FileObject",
            "@id": ids[path],
            "name": ids[path],
            "description": path,
            "contentUrl": f"../../{path}",
        }
        | {"encodingFormat": _PARQUET if path.endswith(".parquet") else "application/x-hdf5", "sha256": outputs[path]}
        for path in files
    ]
    records = [
        {"@type": "cr:RecordSet", "@id": name, "name": name, "description": path}
        | {"field": [_field(name, column, kind, ids[path]) for column, kind in fields.items()]}
        for name, (path, fields) in tables.items()
    ]
    stated = {"license": about["license"], "url": about["url"]}
    stated["creator"] = about["creator"] and {"@type": "sc:Organization", "name": about["creator"]}
    return {
        "@context": _CONTEXT,
        "@type": "sc:Dataset",
        "conformsTo": "http://mlcommons.org/croissant/1.0",
        "name": about["name"],
        "description": about["description"] or f"{len(dataset.sequences)} sequences with model-labelled boxes.",
        "version": about["version"][1:],
        "datePublished": date,
        **{key: value for key, value in stated.items() if value},
        "distribution": distribution,
        "recordSet": records,
    }


def _field(table: str, column: str, kind: str, file: str) -> dict[str, Any]:
    source = {"fileObject": {"@id": file}, "extract": {"column": column}}
    return {"@type": "cr:Field", "@id": f"{table}/{column}", "name": column, "dataType": f"sc:{kind}", "source": source}


def _as_text(value: object) -> str:
    return re.sub(r"([\\`*_\[\]<>|&])", r"\\\1", " ".join(str(value).split()))
