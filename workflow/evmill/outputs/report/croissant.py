"""Builds the parts of Croissant 1.0 metadata, the JSON-LD by which tools find a dataset's files and columns."""

from typing import Any

from evmill.outputs.report.citation import About, bibtex, doi_address, version_number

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
_MEDIA_TYPES = {
    "parquet": "application/x-parquet",
    "h5": "application/x-hdf5",
    "tar": "application/x-tar",
    "csv": "text/csv",
    "png": "image/png",
    "jpg": "image/jpeg",
}

SPLIT_FIELDS = {"sequence": "Text", "frame": "Integer", "split": "Text"}
"""The schema.org type of each column of the table of splits."""
BOX_FIELDS = {
    "frame": "Integer",
    "t_us": "Integer",
    "track_id": "Integer",
    "label": "Text",
    "source": "Text",
    "moving": "Boolean",
    **dict.fromkeys(("x", "y", "w", "h", "confidence"), "Float"),
}
"""The schema.org type of each described column of a table of boxes."""

Node = dict[str, Any]
"""One object of the JSON-LD."""


def dataset(about: About, date: str, distribution: list[Node], records: list[Node]) -> Node:
    """Gives the whole document. `distribution` has the file objects and file sets, and `records` the record sets."""
    return {
        "@context": _CONTEXT,
        "@type": "sc:Dataset",
        "conformsTo": "http://mlcommons.org/croissant/1.0",
        "name": about["name"],
        "description": about["description"] or "Recordings of event and frame cameras, with model-labelled boxes.",
        "version": version_number(about),
        "datePublished": date,
        **_credits(about, date),
        "distribution": distribution,
        "recordSet": records,
    }


def file_object(name: str, address: str, sha256: str) -> Node:
    """Describes one file, whose address is relative to the document."""
    return {
        "@type": "cr:FileObject",
        "@id": name,
        "name": name,
        "description": address,
        "contentUrl": address,
        "encodingFormat": _media_type(address),
        "sha256": sha256,
    }


def file_set(name: str, archives: list[str], pattern: str) -> Node:
    """Describes the files that fit a pattern inside the archives that have these ids."""
    return {
        "@type": "cr:FileSet",
        "@id": name,
        "name": name,
        "encodingFormat": _media_type(pattern),
        "containedIn": [{"@id": archive} for archive in archives],
        "includes": pattern,
    }


def table(name: str, description: str, columns: dict[str, str], source: Node) -> Node:
    """Describes a table, whose columns are given with their types, in a file object or a file set."""
    fields = [field(name, column, data_type, source, {"column": column}) for column, data_type in columns.items()]
    return record_set(name, description, fields)


def record_set(name: str, description: str, fields: list[Node]) -> Node:
    """Describes records that each have these fields."""
    return {"@type": "cr:RecordSet", "@id": name, "name": name, "description": description, "field": fields}


def field(records: str, name: str, data_type: str, source: Node, extract: dict[str, str]) -> Node:
    """Describes one field of the record set `records`. `extract` says which part of `source` has its values."""
    source_kind = "fileSet" if source["@type"] == "cr:FileSet" else "fileObject"
    return {
        "@type": "cr:Field",
        "@id": f"{records}/{name}",
        "name": name,
        "dataType": f"sc:{data_type}",
        "source": {source_kind: {"@id": source["@id"]}, "extract": extract},
    }


def _credits(about: About, date: str) -> Node:
    """Gives what is stated of the licence, the makers and the citation. With authors, the creator is the publisher."""
    organisation = {"@type": "sc:Organization", "name": about["creator"]} if about["creator"] else None
    people = [{"@type": "sc:Person", "name": author["name"]} for author in about.get("authors") or []]
    stated = {
        "license": about["license"],
        "url": about["url"],
        "creator": people or organisation,
        "publisher": organisation if people else None,
        "citeAs": about.get("citation") or bibtex(about, date),
        "sameAs": doi_address(about),
    }
    return {key: value for key, value in stated.items() if value}


def _media_type(name: str) -> str:
    return _MEDIA_TYPES[name.rpartition(".")[2]]
