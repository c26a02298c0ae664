"""What openpyxl's streaming reader misses in a workbook: the Strict dialect, and merged cells.

A workbook is a zip archive of XML parts, which name each other in files of relationships.
"""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

from openpyxl.utils.cell import range_boundaries

from jaxblup.io.tables.merged import MergedRange

_STRICT_NAMESPACE = re.compile(rb"""(?<=["'])http://purl\.oclc\.org/ooxml/(\w+)/""")
_USUAL_NAMESPACE = rb"http://schemas.openxmlformats.org/\1/2006/"
_MERGED_RANGE = re.compile(rb"""mergeCell\s[^>]*?\bref\s*=\s*["']([$\w]+:[$\w]+)["']""")


def in_usual_dialect(data: bytes) -> bytes:
    """A "Strict Open XML Spreadsheet" with the namespaces of an ordinary one. Others are kept."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        links = (archive.read(part) for part in archive.namelist() if part.endswith(".rels"))
        books = (archive.read(part) for part in archive.namelist() if part.endswith("workbook.xml"))
        if not any(map(_STRICT_NAMESPACE.search, (*links, *books))):
            return data
        converted = io.BytesIO()
        with zipfile.ZipFile(converted, "w") as copy:
            for part in archive.namelist():
                copy.writestr(part, _STRICT_NAMESPACE.sub(_USUAL_NAMESPACE, archive.read(part)))
    return converted.getvalue()


def merged_ranges(data: bytes) -> dict[str, list[MergedRange]]:
    """The merged ranges of each sheet, by its title."""
    ranges: dict[str, list[MergedRange]] = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        book = next(part for _, kind, part in _links(archive, "") if kind == "officeDocument")
        parts = {key: part for key, kind, part in _links(archive, book) if kind == "worksheet"}
        for sheet in ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet"):
            key = next((value for name, value in sheet.items() if name.endswith("}id")), "")
            if parts.get(key) in archive.namelist():
                references = _MERGED_RANGE.findall(archive.read(parts[key]))
                ranges[sheet.attrib["name"]] = [_range(text.decode()) for text in references]
    return ranges


def _range(reference: str) -> MergedRange:
    """The cells that a reference such as A2:A5 covers."""
    left, top, right, bottom = range_boundaries(reference)
    return MergedRange(top, bottom, left - 1, right)


def _links(archive: zipfile.ZipFile, part: str) -> list[tuple[str, str, str]]:
    """The key, kind and path of each part that this one names. "" stands for the archive."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    return [
        (
            link.attrib["Id"],
            posixpath.basename(link.attrib["Type"]),
            posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
        )
        for link in links
    ]
