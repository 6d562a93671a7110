"""A tomogram as model.nc, picks.csv and the entries of summary.json that rebuild it."""

from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.data.grid import Grid
from torchtomo.errors import InputError
from torchtomo.io.folder import read_summary
from torchtomo.io.load import Records
from torchtomo.io.netcdf import write_netcdf
from torchtomo.io.picks import read_picks, write_picks
from torchtomo.layout.types import Line
from torchtomo.paths import PathLike, existing_file
from torchtomo.tomogram import Corrections, Tomogram
from torchtomo.tomogram.arrays import as_arrays

_MAPS = ("velocity", "velocity_std", "coverage", "quality", "residual")


def stored_summary(tomogram: Tomogram, gathers: Sequence[Gather] | None = None) -> dict[str, Any]:
    grid, corrections = tomogram.grid, tomogram.corrections
    sources = zip(
        corrections.sources.tolist(),
        corrections.source_delays.tolist(),
        corrections.source_moves.tolist(),
        strict=True,
    )
    receivers = zip(
        corrections.receivers.tolist(), corrections.receiver_statics.tolist(), strict=True
    )
    stored: dict[str, Any] = {
        "grid": {
            "origin_m": grid.origin,
            "spacing_m": grid.spacing,
            "shape": grid.shape,
            "line": grid.line and astuple(grid.line),
            "level_m": grid.level,
            "rays": tomogram.rays,
        },
        "corrections": {
            "time_shift_s": corrections.shift,
            "sources": [
                {"position_m": at, "delay_s": delay, "move_m": move} for at, delay, move in sources
            ],
            "receivers": [{"position_m": at, "static_s": static} for at, static in receivers],
        },
    }
    if isinstance(gathers, Records):
        stored["reading"] = gathers.provenance
    if tomogram.parameters is not None:
        stored["parameters"] = tomogram.parameters.tolist()
    return {**tomogram.summary, **stored}


def write_model(tomogram: Tomogram, folder: Path) -> None:
    write_netcdf(as_arrays(tomogram), folder / "model.nc")
    write_picks(tomogram.picks, folder / "picks.csv")


def read_result(folder: PathLike, *, device: torch.device | str = "cpu") -> Tomogram:
    """Open a folder that `run`, `invert`, `image` or `write_result` made."""
    import xarray

    summary = read_summary(folder)
    path = existing_file(Path(folder) / "model.nc")

    def column(rows: list[dict], name: str) -> Tensor:
        return torch.tensor([row[name] for row in rows], dtype=torch.float64, device=device)

    try:
        with xarray.open_dataset(path, engine="scipy", mmap=False) as model:
            maps = {
                str(k): torch.from_numpy(v.values.astype(v.dtype.name)).to(device)
                for k, v in model.items()
            }
        stored, fitted = summary.pop("grid"), summary.pop("corrections")
        line = Line(*stored["line"]) if stored["line"] else None
        origin, spacing, shape = (
            tuple(stored[name]) for name in ("origin_m", "spacing_m", "shape")
        )
        grid = Grid(origin, spacing, shape, line, maps.pop("surface", None), stored.get("level_m"))
        sources = [column(fitted["sources"], name) for name in ("position_m", "delay_s", "move_m")]
        receivers = [column(fitted["receivers"], name) for name in ("position_m", "static_s")]
        corrections = Corrections(
            sources[0], sources[1], sources[2], receivers[0], receivers[1], fitted["time_shift_s"]
        )
        named: dict[str, Any] = {name: maps.pop(name).view(grid.shape) for name in _MAPS}
    except (ValueError, KeyError, TypeError, IndexError, RuntimeError):
        raise InputError(
            f"{path} is damaged or does not match its summary.json; make the result again"
        ) from None
    parameters = (
        torch.tensor(summary.pop("parameters"), device=device) if "parameters" in summary else None
    )
    picks = read_picks(Path(folder) / "picks.csv", corrected=False).to(device)
    rest = {"picks": picks, "corrections": corrections, "rays": stored["rays"], "summary": summary}
    return Tomogram(grid=grid, extras=maps, parameters=parameters, **named, **rest)
