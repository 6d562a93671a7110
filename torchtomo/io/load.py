"""Records, and the small files that go with them, as tensors."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from os import PathLike as OsPathLike
from pathlib import Path
from typing import overload

import numpy as np
import torch
from torch import Tensor

from torchtomo.data.gather import Gather
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError, warn
from torchtomo.io import geometry
from torchtomo.io.gathers import plan_gathers, read_gather
from torchtomo.io.header_doubts import header_doubts
from torchtomo.io.recordfile import RecordFile, located
from torchtomo.io.records import ReadOptions, open_records, require_geometry, unplaced_traces
from torchtomo.io.segy import write_segy
from torchtomo.io.table import read_table
from torchtomo.layout.types import Kind
from torchtomo.paths import PathLike


def read_topography(path: PathLike) -> Tensor:
    """Rows of x and elevation, or of x, y and elevation, m."""
    return torch.from_numpy(geometry.read_topography(path))


def read_wavelet(path: PathLike) -> Tensor:
    """The amplitudes of a table with rows of time and amplitude, or of amplitude alone."""
    table = read_table(path, unheaded={1: ("amplitude",), 2: ("time", "amplitude")})
    return torch.from_numpy(table.values("amplitude"))


def _labels(paths: Sequence[Path]) -> list[str]:
    """Base names, with as many folders as it takes to tell namesakes apart."""
    parts = [path.absolute().parts for path in paths]
    labels, depth = [path.name for path in paths], 1
    while len(set(labels)) < len(labels):
        depth += 1
        clashing = {
            label
            for label, count in zip(*np.unique(labels, return_counts=True), strict=True)
            if count > 1
        }
        labels = [
            "/".join(p[-depth:]) if label in clashing else label
            for p, label in zip(parts, labels, strict=True)
        ]
    return labels


class Records(Sequence[Gather]):
    """A survey's gathers, each read from disk when it is asked for."""

    def __init__(
        self,
        files: Sequence[RecordFile],
        options: ReadOptions,
        device: torch.device,
        by_record: bool,
    ) -> None:
        self.files, self.options, self.device = files, options, device
        # What it takes to open these records again, from any working folder.
        self.provenance = {
            "records": [str(file.path.absolute()) for file in files],
            "options": options.as_stored(),
        }
        self._plans = plan_gathers(files, options, by_record=by_record)

    @cached_property
    def labels(self) -> list[str]:
        return _labels([file.path for file in self.files])

    @property
    def origins(self) -> list[list[tuple[str, int]]]:
        """Each gather's files and traces."""
        return [
            [(self.labels[k], trace) for k, trace in plan.members.tolist()] for plan in self._plans
        ]

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """Each gather's traces and samples."""
        return [
            (len(p.members), max(int(self.files[k].samples[i]) for k, i in p.members))
            for p in self._plans
        ]

    @property
    def topography(self) -> Tensor | None:
        return (
            None
            if self.options.topography is None
            else read_topography(self.options.topography).to(self.device)
        )

    @property
    def layout(self) -> Kind | None:
        return self.options.layout

    def __len__(self) -> int:
        return len(self._plans)

    def __repr__(self) -> str:
        traces = sum(len(plan.members) for plan in self._plans)
        return f"Records({len(self)} gathers, {traces} traces, {len(self.files)} files)"

    @overload
    def __getitem__(self, index: int) -> Gather: ...
    @overload
    def __getitem__(self, index: slice) -> list[Gather]: ...
    def __getitem__(self, index: int | slice) -> Gather | list[Gather]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        plan = self._plans[index]
        members = plan.members.tolist()

        def header(name: str) -> Tensor:
            return torch.from_numpy(
                np.array([getattr(self.files[k], name)[trace] for k, trace in members])
            )

        placed = {k: located(self.files[k]) for k in {k for k, _ in members}}
        receivers = header("receiver")
        # Moveout needs only the receivers, and a passive record has no source to give.
        is_placed = all(placed[k][i] for k, i in members) or bool(
            receivers.isfinite().all() and receivers.any()
        )
        survey = Survey(header("source").nan_to_num(), receivers) if is_placed else None
        traces = torch.from_numpy(read_gather(self.files, plan, self.options)).float()
        record = int(header("record")[0])
        origin = tuple((self.labels[k], trace) for k, trace in members)
        return Gather(
            traces, float(header("interval")[0]), survey, header("start"), origin, record
        ).to(self.device)


def read_records(
    paths: PathLike | Iterable[PathLike],
    options: ReadOptions | None = None,
    *,
    by_record: bool = False,
    device: torch.device | str = "cpu",
) -> Records:
    """Open SEG-Y, SU, SEG-2, miniSEED or MALÅ files, folders or wildcards, and group their traces by source.

    With `by_record`, each field record of each file is a gather instead, and no geometry is needed.
    """
    return load_records(paths, options or ReadOptions(), device, by_record=by_record)


def load_records(
    paths: PathLike | Iterable[PathLike],
    options: ReadOptions,
    device: torch.device | str,
    *,
    by_record: bool = False,
    for_a_model: bool = False,
) -> Records:
    """`read_records`. With `for_a_model`, positions that no model can be made from are refused."""
    files = open_records([paths] if isinstance(paths, str | OsPathLike) else paths, options)
    if not by_record:
        require_geometry(files)
        if unplaced := unplaced_traces(files):
            warn(unplaced)
        for doubt in header_doubts(files, options):
            if doubt.condemns and for_a_model:
                raise InputError(f"{files[0].path}: {doubt.message}")
            warn(doubt.message)
    return Records(files, options, torch.device(device), by_record)


def write_records(gathers: Sequence[Gather], path: Path) -> None:
    """Synthetic gathers, which share one clock and have geometry, as one SEG-Y file."""
    survey = Survey.join([gather.survey for gather in gathers if gather.survey is not None]).to(
        "cpu"
    )
    traces = torch.cat([gather.traces for gather in gathers]).cpu().numpy()
    record = np.repeat(np.arange(len(gathers)) + 1, [len(gather) for gather in gathers])
    timing = (gathers[0].interval, float(gathers[0].starts[0]))
    write_segy(path, traces, *timing, survey.sources.numpy(), survey.receivers.numpy(), record)
