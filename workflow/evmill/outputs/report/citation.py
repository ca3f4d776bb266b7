"""Says how to cite a release, in BibTeX and as CITATION.cff, from the `dataset` settings."""

import re
from typing import Any

import yaml

from evmill.outputs.report.wording import as_latex

About = dict[str, Any]
"""The `dataset` settings of a release, with its `version`."""
CffAuthor = dict[str, str]
"""A person with `family-names` and `given-names`, or an organisation with a `name`."""


def citation_files(about: About, date: str) -> dict[str, str]:
    """Gives the files' texts by name. A dataset without authors or a creator cannot be cited, and has none."""
    if not _authors(about):
        return {}
    cff = yaml.safe_dump(_cff(about, date), sort_keys=False, allow_unicode=True)
    return {"CITATION.bib": bibtex(about, date), "CITATION.cff": cff}


def bibtex(about: About, date: str) -> str:
    """Gives the paper's entry, if `citation` is one, and then the dataset's own. `date` is as in 2027-01-31."""
    entries = []
    paper = (about.get("citation") or "").strip()
    if paper.startswith("@"):
        entries.append(paper)
    if authors := _authors(about):
        entries.append(_dataset_entry(about, authors, date))
    return "\n".join(f"{entry}\n" for entry in entries)


def version_number(about: About) -> str:
    """Gives a release's version without the `v` of its tag."""
    return str(about["version"][1:])


def doi_address(about: About) -> str | None:
    """Gives the web address of the dataset's DOI, if it has one."""
    return f"https://doi.org/{about['doi']}" if about.get("doi") else None


def _dataset_entry(about: About, authors: list[CffAuthor], date: str) -> str:
    """Gives the dataset's own BibTeX entry, with the fields that are known."""
    fields = {
        "title": _braced(as_latex(about["name"])),  # the further braces keep its capitals
        "author": " and ".join(map(_bibtex_name, authors)),
        "year": date[:4],
        "note": f"Dataset, version {version_number(about)}",
        "doi": about.get("doi"),
        "url": _web_address(about),
    }
    title = f"{about['name']} {about['version']}"
    key = re.sub(r"[^a-z0-9]+", "_", title.lower()).strip("_")
    lines = "".join(f"  {name} = {_braced(value)},\n" for name, value in fields.items() if value)
    return "@misc" + _braced(f"{key},\n{lines}")


def _cff(about: About, date: str) -> dict[str, Any]:
    """Gives the content of CITATION.cff, with the fields that are known."""
    paper = about.get("citation")
    content = {
        "cff-version": "1.2.0",
        "message": f"Please cite this dataset, and its paper: {paper}" if paper else "Please cite this dataset.",
        "type": "dataset",
        "title": about["name"],
        "version": version_number(about),
        "date-released": date,
        "authors": _authors(about),
        "abstract": about["description"],
        "doi": about.get("doi"),
        "url": _web_address(about),
    }
    return {key: value for key, value in content.items() if value}


def _authors(about: About) -> list[CffAuthor]:
    """Lists the authors, each once. Without any, the creator stands in, as an organisation."""
    authors = []
    for stated in about.get("authors") or []:
        author = _split_name(stated["name"])
        is_person = "name" not in author
        if is_person and stated.get("affiliation"):
            author["affiliation"] = stated["affiliation"]
        if stated.get("orcid"):
            author["orcid"] = stated["orcid"]
        if author not in authors:
            authors.append(author)
    if not authors and about["creator"]:
        return [{"name": about["creator"]}]
    return authors


def _split_name(name: str) -> CffAuthor:
    """Splits a name as BibTeX does: at a comma, or else before a lower-case word such as `van`, or the last word.

    A name that does not have two parts is taken for an organisation's.
    """
    before_comma, _, after_comma = name.partition(",")
    family = before_comma.strip()
    given = after_comma.strip()
    if not given:
        words = family.split()
        lower_case = [position for position, word in enumerate(words) if word[0].islower()]
        family_start = lower_case[0] if lower_case else len(words) - 1
        given = " ".join(words[:family_start])
        family = " ".join(words[family_start:])

    if given and family:
        return {"family-names": family, "given-names": given}
    return {"name": name}


def _bibtex_name(author: CffAuthor) -> str:
    """Gives a name for BibTeX. An organisation's is in braces, so that it is not split."""
    if "name" in author:
        return _braced(as_latex(author["name"]))
    return f"{as_latex(author['family-names'])}, {as_latex(author['given-names'])}"


def _braced(text: str) -> str:
    return "{" + text + "}"


def _web_address(about: About) -> str | None:
    """Gives the dataset's web address. An SSH address of its repository is of no use to a reader."""
    if address := doi_address(about):
        return address
    return about["url"] if re.match(r"https?://", about["url"] or "") else None
