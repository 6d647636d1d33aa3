"""What a sheet holds and calamine does not report: errors, formulas without a value, and ODS's merged cells."""

import io
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from xml.etree import ElementTree

import xlrd

from lightning_njode.tables.cells import NO_VALUE

Place = tuple[int, int]  # row and column, from 0

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_MOST_COPIES = 10_000  # ODS pads a sheet by repeating its last row a million times


@dataclass
class Unreported:
    errors: dict[Place, str] = field(default_factory=dict)  # the text to put in each such cell
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # first and last cell
    complete: bool = True


def unreported(raw: bytes, sheet: str) -> Unreported:
    """Nothing for xlsb."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        return _in_xls(raw, sheet)
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if "xl/workbook.xml" in archive.namelist():
        return _in_xlsx(archive.read(_xlsx_member(archive, sheet)))
    if "content.xml" in archive.namelist():
        return _in_ods(archive.read("content.xml"), sheet)
    return Unreported(complete=False)


def _in_xls(raw: bytes, name: str) -> Unreported:
    sheet = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), on_demand=True).sheet_by_name(name)
    places = [
        (i, j)
        for i in range(sheet.nrows)
        for j, kind in enumerate(sheet.row_types(i))
        if kind == xlrd.XL_CELL_ERROR
    ]
    return Unreported({place: xlrd.error_text_from_code[sheet.cell_value(*place)] for place in places})


def _xlsx_member(archive: zipfile.ZipFile, sheet: str) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    entry = next(entry for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
    return str(PurePosixPath("/xl", target)).lstrip("/")


def _in_xlsx(xml: bytes) -> Unreported:
    found, row = Unreported(), -1
    if not re.search(rb"""t=["']e["']|<(?:\w+:)?f[ />]""", xml):
        return found
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.iterfind("{*}c"):
            column = _column_number(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            value, formula = cell.findtext("{*}v"), cell.findtext("{*}f")
            gives_empty_text = cell.get("t") in ("str", "inlineStr") and cell.find("{*}v") is not None
            if cell.get("t") == "e" and value:
                found.errors[row, column] = value
            elif formula is not None and not value and not gives_empty_text and cell.find("{*}is") is None:
                found.errors[row, column] = f"={formula[:30]} {NO_VALUE}"
        element.clear()
    return found


def _column_number(reference: str) -> int:
    """0 for A7, and 26 for AA7."""
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _in_ods(xml: bytes, sheet: str) -> Unreported:
    found, row = Unreported(), 0
    tables = ElementTree.fromstring(xml).iter(f"{_TABLE}table")
    table = next(table for table in tables if table.get(f"{_TABLE}name") == sheet)
    for line in table.iter(f"{_TABLE}table-row"):
        rows, column = _count(line, "rows-repeated"), 0
        for cell in line:
            columns = _count(cell, "columns-repeated")
            height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if height * width > 1:
                found.merged.append(((row, column), (row + height - 1, column + width - 1)))
            if error := _ods_error(cell):
                for copy in range(min(rows * columns, _MOST_COPIES)):
                    found.errors[row + copy // columns, column + copy % columns] = error
            column += columns
        row += rows
    return found


def _ods_error(cell: ElementTree.Element) -> str | None:
    if cell.get(_CALC_TYPE) == "error":
        return cell.findtext("{*}p") or "#VALUE!"
    formula = cell.get(f"{_TABLE}formula")
    if formula and cell.get(_OFFICE_TYPE) is None and not len(cell):
        return f"={formula.partition('=')[2][:30]} {NO_VALUE}"
    return None


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))
