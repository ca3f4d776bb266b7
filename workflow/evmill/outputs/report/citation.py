"""How to cite a release: BibTeX and CITATION.cff, from the `dataset` settings."""

import re
from typing import Any

import yaml

from evmill.outputs.report.wording import as_latex

About = dict[str, Any]


def citation_files(about: About, date: str) -> dict[str, str]:
    """Gives the files by name. A dataset without authors or a creator cannot be cited, and has none."""
    if not _authors(about):
        return {}
    content = yaml.safe_dump(_cff(about, date), sort_keys=False, allow_unicode=True)
    return {"CITATION.bib": bibtex(about, date), "CITATION.cff": content}


def bibtex(about: About, date: str) -> str:
    """Gives the paper's entry, if `citation` is one, and then the dataset's own."""
    paper = (about.get("citation") or "").strip()
    entries = [paper] if paper.startswith("@") else []
    if authors := _authors(about):
        fields = {
            "title": f"{{{as_latex(about['name'])}}}",
            "author": " and ".join(map(_bibtex_name, authors)),
            "year": date[:4],
            "note": f"Dataset, version {about['version'][1:]}",
            "doi": about.get("doi"),
            "url": _address(about),
        }
        key = re.sub(r"[^a-z0-9]+", "_", f"{about['name']} {about['version']}".lower()).strip("_")
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items() if value)
        entries.append(f"@misc{{{key},\n{lines}}}")
    return "\n".join(f"{entry}\n" for entry in entries)


def _cff(about: About, date: str) -> dict[str, Any]:
    paper = about.get("citation")
    content = {
        "cff-version": "1.2.0",
        "message": f"Please cite this dataset, and its paper: {paper}" if paper else "Please cite this dataset.",
        "type": "dataset",
        "title": about["name"],
        "version": about["version"][1:],
        "date-released": date,
        "authors": _authors(about),
        "abstract": about["description"],
        "doi": about.get("doi"),
        "url": _address(about),
    }
    return {key: value for key, value in content.items() if value}


def _authors(about: About) -> list[dict[str, str]]:
    """Lists the authors as CFF has them. Without any, the creator stands in, as an organisation."""
    listed = []
    for author in about.get("authors") or []:
        entry = _split_name(author["name"])
        if author.get("affiliation") and "name" not in entry:
            entry["affiliation"] = author["affiliation"]
        if author.get("orcid"):
            entry["orcid"] = author["orcid"]
        if entry not in listed:
            listed.append(entry)
    return listed or ([{"name": about["creator"]}] if about["creator"] else [])


def _split_name(name: str) -> dict[str, str]:
    """Splits a name as BibTeX does: at a comma, or else before a lower-case word such as `van`, or the last word."""
    family, _, given = (part.strip() for part in name.partition(","))
    if not given:
        words = family.split()
        first = next((place for place, word in enumerate(words) if word[0].islower()), len(words) - 1)
        given, family = " ".join(words[:first]), " ".join(words[first:])
    return {"family-names": family, "given-names": given} if given and family else {"name": name}


def _bibtex_name(author: dict[str, str]) -> str:
    if "name" in author:
        return f"{{{as_latex(author['name'])}}}"
    return f"{as_latex(author['family-names'])}, {as_latex(author['given-names'])}"


def _address(about: About) -> str | None:
    """Gives the dataset's web address. An SSH address of its repository is of no use to a reader."""
    if about.get("doi"):
        return f"https://doi.org/{about['doi']}"
    return about["url"] if re.match(r"https?://", about["url"] or "") else None
