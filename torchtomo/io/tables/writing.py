"""Write a table in the format that its name says."""

import csv
import math
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from torchtomo.errors import InputError
from torchtomo.io.tables.search import FORMULA_STARTS, is_numeric
from torchtomo.paths import PathLike, staged_file

Columns = Mapping[str, Sequence[object]]
# CSV under one of these endings would only fail in the program that opens it.
_OTHER_FORMATS = """
    png jpg jpeg gif bmp webp svg pdf eps ps tif tiff html htm doc docx odt rtf ppt pptx
    xls xlsm xlsb ods json geojson xml yaml yml nc h5 hdf5 mat npy npz parquet feather pkl
    sgy segy su sg2 seg2 segd sgd mseed sac rd3 rd7 sgt vs tom pck las ags
    dxf dwg grd vtk vtu shp gpkg kml kmz sqlite db zip gz bz2 xz tar 7z safetensors
"""
_ROWS_IN_A_SHEET = 2**20
# Text from a user's table that is a number. With a zero before it, it is a name such as 007.
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")


def check_table_name(path: PathLike, others: Collection[str] = ()) -> None:
    """Refuse the ending of a known format, bar the `others` that the caller writes itself."""
    ending = Path(path).suffix.lower()
    if ending[1:] in _OTHER_FORMATS.split() and ending not in others:
        *first, last = ".csv", ".tsv", ".xlsx", *others
        raise InputError(
            f"{path}: this output cannot be written as {ending}; "
            f"give a name that ends in {', '.join(first)} or {last}"
        )


def _text(value: object) -> str:
    if isinstance(value, str):
        # The apostrophe keeps it text.
        is_formula = value.lstrip(" ").startswith(FORMULA_STARTS) and not is_numeric(value)
        return f"'{value}" if is_formula else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.14g}"
    return str(int(value) if isinstance(value, bool) else value)


def _write_text(path: Path, columns: Columns) -> None:
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(_text, columns))
        writer.writerows(map(_text, row) for row in zip(*columns.values(), strict=True))


def _write_workbook(path: Path, columns: Columns) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if (rows := len(next(iter(columns.values())))) >= _ROWS_IN_A_SHEET:
        raise InputError(f"{path.name}: a workbook cannot hold {rows:,} rows; write a .csv")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("torchtomo")
    sheet.freeze_panes = "A2"

    def cell(value: object) -> object:
        text = value if isinstance(value, str) else _text(value)
        if _NUMBER.fullmatch(text):
            return float(text)
        legal = ILLEGAL_CHARACTERS_RE.sub(" ", text).encode(errors="replace").decode()
        as_text = WriteOnlyCell(sheet, legal)
        # Left to itself, openpyxl takes text that starts with = for a formula.
        as_text.data_type = "s"
        return as_text if text else None

    sheet.append([cell(name) for name in columns])
    for row in zip(*columns.values(), strict=True):
        sheet.append([cell(value) for value in row])
    book.save(path)


def write_table(path: PathLike, columns: Columns) -> None:
    """As .xlsx, .tsv or else CSV in UTF-8, whole or not at all."""
    check_table_name(path)
    with staged_file(path) as scratch:
        write = _write_workbook if scratch.suffix.lower() == ".xlsx" else _write_text
        write(scratch, columns)
