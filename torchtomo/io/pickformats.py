"""Other programs' pick files, each read into the same `Table` as a CSV: .sgt, SeisImager .vs and RAYINVR tx.in."""

import re
from pathlib import Path

import numpy as np

from torchtomo.errors import InputError, warn
from torchtomo.io.table import Table, read_table
from torchtomo.io.text import Numbers, is_spreadsheet, read_lines
from torchtomo.io.units import TIME_UNITS
from torchtomo.paths import PathLike, existing_file, staged_file

_Rows = list[tuple[int, list[str]]]
# Our own 3-D files say so, since level ground would otherwise look like a padded section.
_ON_THE_MAP = "# x and y are map coordinates"


def read_pick_table(path: PathLike, time_unit: str | None = None) -> Table:
    """Any pick file, told apart by its content."""
    if time_unit is not None and time_unit not in TIME_UNITS:
        raise InputError(f"the time unit {time_unit!r} is unknown; give s, ms, us or ns")
    path = existing_file(path)
    if is_spreadsheet(path):
        return read_table(path)
    lines = read_lines(path)
    rows = [(n, words) for n, line in enumerate(lines, 1) if (words := line.split("#")[0].split())]
    first = rows[0][1] if rows else []
    if len(rows) > 2 and first[0] == "1996" and len(first) == 3:
        return _read_vs(path, rows)
    if len(rows) > 2 and len(first) == 1 and re.fullmatch("[0-9]{1,9}", first[0]) and _is_number(rows[1][1][0]):
        return _read_sgt(path, lines, rows, time_unit or "s")
    if len(first) == 4 and first[3] == "0" and re.fullmatch(r"-?1\.0*", first[1]):
        return _read_tx(path, lines)
    return read_table(path)


def _is_number(word: str) -> bool:
    return bool(re.match(r"[-+]?[.,]?[0-9]", word))


def _table(path: Path, headings: list[str], rows: _Rows, numbers: Numbers) -> Table:
    if not rows:
        raise InputError(f"{path} holds no picks; export it again")
    return Table(path, headings, [cells for _, cells in rows], [line for line, _ in rows], numbers)


def _section(path: Path, lines: list[str], rows: _Rows, what: str) -> tuple[list[str], _Rows]:
    """A count, perhaps a # line of column names, and that many rows."""
    if not rows or len(rows[0][1]) != 1 or not re.fullmatch("[0-9]{1,9}", rows[0][1][0]):
        place = f"line {rows[0][0]}" if rows else "its end"
        raise InputError(f"{path}, {place}: expected the number of {what}; check the counts against the rows")
    count = int(rows[0][1][0])
    body = rows[1 : 1 + count]
    if len(body) < count or not count:
        raise InputError(f"{path}, line {rows[0][0]}: {count} {what} declared, {len(body)} found; is it cut short?")
    comments = [line.lower().replace("#", " ").split() for line in lines[rows[0][0] : body[0][0] - 1]]
    names = next((words for words in comments if "x" in words or {"s", "g"} <= set(words)), [])
    for line, words in body:
        if len(words) != (width := len(names or body[0][1])):
            raise InputError(f"{path}, line {line}: {len(words)} values where {what} have {width}; check the counts")
    return names, body


def _read_sgt(path: Path, lines: list[str], rows: _Rows, time_unit: str) -> Table:
    numbers = Numbers(word for _, words in rows for word in words)
    axes, sensors = _section(path, lines, rows, "sensors")
    names, picks = _section(path, lines, rows[1 + len(sensors) :], "picks")
    rest = rows[2 + len(sensors) + len(picks) :]
    if rest and len(rest[0][1]) > 1:
        raise InputError(f"{path}, line {rest[0][0]}: more picks than the {len(picks)} declared; correct the count")
    axes = axes or list("xyz"[: len(sensors[0][1])])
    names = names or ["s", "g", "t", "err", "valid"][: len(picks[0][1])]
    if len(names) < len(picks[0][1]) or not {"s", "g"} <= set(names):
        raise InputError(f"{path}, line {picks[0][0]}: unknown pick columns; name them in a line such as '# s g t'")

    def column(axis: str) -> np.ndarray:
        return np.array([numbers.parse(words[axes.index(axis)], f"{path}, line {n}") for n, words in sensors])

    # pyGIMLi keeps a section's elevation in y, and pads it with a z of zeros.
    kept = {axis: axis for axis in "xyz" if axis in axes}
    if "y" in kept and "z" not in kept:
        kept["z"] = kept.pop("y")
    elif "y" in kept and not column("z").any() and _ON_THE_MAP not in lines[rows[0][0] - 1]:
        order = np.lexsort((column("y"), column("x")))
        run, rise = np.diff(column("x")[order]), np.abs(np.diff(column("y")[order]))
        is_profile, is_holes = (rise <= 3 * run).mean() > 0.9, (run > 0).sum() <= 2
        if rise.any() and (is_profile or is_holes):
            warn(f"{path}: z is all zero, so y was read as elevation, as pyGIMLi means it; use CSV if y is on the map")
            kept["z"] = kept.pop("y")

    def position(word: str, line: int) -> list[str]:
        index = numbers.parse(word, f"{path}, line {line}")
        if not (1 <= index <= len(sensors) and index == int(index)):
            raise InputError(f"{path}, line {line}: sensor {word} is not among 1 to {len(sensors)}; count from 1")
        return [sensors[int(index) - 1][1][axes.index(axis)] for axis in kept.values()]

    others = [k for k, name in enumerate(names) if name not in ("s", "g")]
    spelled = {"t": f"time_{time_unit}", "err": f"error_{time_unit}"}
    headings = [f"{end}_{axis}" for end in ("source", "receiver") for axis in kept]
    headings += [spelled.get(names[k], names[k]) for k in others]
    s, g = names.index("s"), names.index("g")
    body = [(n, position(words[s], n) + position(words[g], n) + [words[k] for k in others]) for n, words in picks]
    return _table(path, headings, body, numbers)


def _read_vs(path: Path, rows: _Rows) -> Table:
    """Two header lines, then for each shot its x and pick count, and rows of x, milliseconds and a flag."""
    numbers = Numbers(word for _, words in rows for word in words)

    def triple(at: int) -> tuple[int, list[str]]:
        if at >= len(rows) or len(rows[at][1]) != 3:
            raise InputError(f"{path}, line {rows[min(at, len(rows) - 1)][0]}: expected three values; is it cut short?")
        return rows[at]

    def count(at: int) -> int:
        line, words = triple(at)
        if not re.fullmatch("[0-9]{1,9}", words[1]):
            raise InputError(f"{path}, line {line}: {words[1]!r} is not a count; export the file again")
        return int(words[1])

    body: _Rows = []
    at = 2
    for _ in range(count(1)):
        shot, picks = triple(at)[1][0], count(at)
        if not picks:
            warn(f"{path}, line {rows[at][0]}: the shot at x = {shot} has no picks")
        for line, (x, time, _) in map(triple, range(at + 1, at + 1 + picks)):
            body.append((line, [shot, "0", x, "0", time]))
        at += 1 + picks
    if at < len(rows) and len(rows[at][1]) == 3:
        raise InputError(f"{path}, line {rows[at][0]}: more rows than the counts declare; export the file again")
    return _table(path, ["source_x", "source_z", "receiver_x", "receiver_z", "time_ms"], body, numbers)


def _read_tx(path: Path, lines: list[str]) -> Table:
    """Kilometres and seconds in fields of ten characters. Phase 0 opens a shot, and -1 ends the file."""
    body: _Rows = []
    shot = ""
    for line, text in enumerate(lines, 1):
        if not (words := text.split()):
            continue
        if len(words) != 4:
            words = [text[:10].strip(), text[10:20].strip(), text[20:30].strip(), text[30:].strip()]
        if not re.fullmatch("-?[0-9]+", words[3]):
            raise InputError(f"{path}, line {line}: expected x, time, error and a phase code; correct the line")
        if words[3] == "-1":
            headings = ["source_x_km", "source_z", "receiver_x_km", "receiver_z", "time_s", "error_s", "phase_code"]
            return _table(path, headings, body, Numbers(cell for _, cells in body for cell in cells))
        if words[3] == "0":
            shot = words[0]
        else:
            body.append((line, [shot, "0", words[0], "0", *words[1:]]))
    raise InputError(f"{path} lacks its closing line, with phase -1; is it cut short?")


def write_sgt(path: PathLike, sources: np.ndarray, receivers: np.ndarray, columns: dict[str, np.ndarray]) -> None:
    """Positions are (picks, 2) or (picks, 3); `columns` holds t and perhaps err, in seconds."""
    sensors, index = np.unique(np.concatenate([sources, receivers]), axis=0, return_inverse=True)
    picks = np.column_stack([*(index.reshape(2, -1) + 1), *columns.values()])
    with staged_file(path) as scratch, scratch.open("w") as file:
        axes, note = ("x y z", _ON_THE_MAP) if sensors.shape[1] == 3 else ("x y", "# sensors")
        np.savetxt(file, sensors, "%.14g", header=f"{len(sensors)} {note}\n# {axes}", comments="")
        np.savetxt(file, picks, "%.14g", header=f"{len(picks)}\n# s g {' '.join(columns)}", comments="")
