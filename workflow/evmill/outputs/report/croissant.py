"""The parts of Croissant 1.0 metadata."""

from typing import Any

from evmill.outputs.report.citation import bibtex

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
_MEDIA_TYPES = {"parquet": "application/x-parquet", "h5": "application/x-hdf5", "tar": "application/x-tar"}
_MEDIA_TYPES |= {"csv": "text/csv", "png": "image/png", "jpg": "image/jpeg"}

SPLIT_FIELDS = {"sequence": "Text", "frame": "Integer", "split": "Text"}
BOX_FIELDS = {"frame": "Integer", "t_us": "Integer", "track_id": "Integer", "label": "Text", "source": "Text"}
BOX_FIELDS |= {"moving": "Boolean", **dict.fromkeys(("x", "y", "w", "h", "confidence"), "Float")}

Node = dict[str, Any]


def described(about: dict[str, Any], date: str, distribution: list[Node], records: list[Node]) -> Node:
    stated = {"license": about["license"], "url": about["url"]}
    stated["creator"] = about["creator"] and {"@type": "sc:Organization", "name": about["creator"]}
    if authors := about.get("authors"):
        stated["publisher"] = stated["creator"]
        stated["creator"] = [{"@type": "sc:Person", "name": author["name"]} for author in authors]
    stated["citeAs"] = about.get("citation") or bibtex(about, date)
    stated["sameAs"] = about.get("doi") and f"https://doi.org/{about['doi']}"
    return {
        "@context": _CONTEXT,
        "@type": "sc:Dataset",
        "conformsTo": "http://mlcommons.org/croissant/1.0",
        "name": about["name"],
        "description": about["description"] or "Recordings of event and frame cameras, with model-labelled boxes.",
        "version": about["version"][1:],
        "datePublished": date,
        **{key: value for key, value in stated.items() if value},
        "distribution": distribution,
        "recordSet": records,
    }


def file_object(name: str, address: str, sha256: str) -> Node:
    place = {"contentUrl": address, "encodingFormat": media_type(address), "sha256": sha256}
    return {"@type": "cr:FileObject", "@id": name, "name": name, "description": address, **place}


def file_set(name: str, archives: list[str], pattern: str) -> Node:
    place = {"containedIn": [{"@id": archive} for archive in archives], "includes": pattern}
    return {"@type": "cr:FileSet", "@id": name, "name": name, "encodingFormat": media_type(pattern), **place}


def table(name: str, description: str, columns: dict[str, str], source: Node) -> Node:
    """`source` is a file object or a file set."""
    fields = [field(name, column, kind, source, {"column": column}) for column, kind in columns.items()]
    return record_set(name, description, fields)


def record_set(name: str, description: str, fields: list[Node]) -> Node:
    return {"@type": "cr:RecordSet", "@id": name, "name": name, "description": description, "field": fields}


def field(records: str, name: str, kind: str, source: Node, extract: dict[str, str]) -> Node:
    role = "fileSet" if source["@type"] == "cr:FileSet" else "fileObject"
    place = {role: {"@id": source["@id"]}, "extract": extract}
    return {"@type": "cr:Field", "@id": f"{records}/{name}", "name": name, "dataType": f"sc:{kind}", "source": place}


def media_type(name: str) -> str:
    return _MEDIA_TYPES[name.rpartition(".")[2]]
