"""Records, and the small files that go with them, as tensors."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike as OsPathLike
from pathlib import Path
from typing import overload

import numpy as np
import torch
from torch import Tensor

from torchtomo.core.gather import Gather
from torchtomo.core.ground import draped
from torchtomo.core.survey import Survey
from torchtomo.errors import about, warn
from torchtomo.io import geometry
from torchtomo.io.gathers import plan_gathers, read_gather
from torchtomo.io.recordfile import RecordFile
from torchtomo.io.records import ReadOptions, geometry_doubts, located, open_records, require_geometry
from torchtomo.io.segy import write_segy
from torchtomo.io.table import read_table
from torchtomo.paths import PathLike


def read_topography(path: PathLike) -> Tensor:
    """Rows of x and elevation, or of x, y and elevation, m."""
    return torch.from_numpy(geometry.read_topography(path))


def read_wavelet(path: PathLike) -> Tensor:
    """The amplitudes of a table with rows of time and amplitude, or of amplitude alone."""
    table = read_table(path, unheaded={1: ("amplitude",), 2: ("time", "amplitude")})
    return torch.from_numpy(table.values("amplitude"))


def on_topography(files: Sequence[RecordFile], path: PathLike) -> list[RecordFile]:
    """Give the surface sensors the ground's elevation."""
    ends = np.concatenate([np.stack([file.source, file.receiver], 1) for file in files])
    known = np.isfinite(ends).all((1, 2))
    if known.any():
        with about(path):
            survey = draped(Survey(*torch.from_numpy(ends[known]).unbind(1)), read_topography(path))
        ends[known] = torch.stack([survey.sources, survey.receivers], 1).numpy()
    parts = np.split(ends, np.cumsum([len(file) for file in files])[:-1])
    return [replace(file, source=part[:, 0], receiver=part[:, 1]) for file, part in zip(files, parts, strict=True)]


def _labels(paths: Sequence[Path]) -> list[str]:
    """Base names, with as many folders as it takes to tell namesakes apart."""
    parts = [path.absolute().parts for path in paths]
    labels, depth = [path.name for path in paths], 1
    while len(set(labels)) < len(labels):
        depth += 1
        clashing = {label for label, count in zip(*np.unique(labels, return_counts=True), strict=True) if count > 1}
        labels = ["/".join(p[-depth:]) if label in clashing else label for p, label in zip(parts, labels, strict=True)]
    return labels


class Records(Sequence[Gather]):
    """A survey's gathers, each read from disk when it is asked for."""

    def __init__(
        self, files: Sequence[RecordFile], options: ReadOptions, device: torch.device, by_record: bool
    ) -> None:
        self.files, self.options, self.device = files, options, device
        self._plans = plan_gathers(files, options, by_record=by_record)

    @cached_property
    def labels(self) -> list[str]:
        return _labels([file.path for file in self.files])

    @property
    def origins(self) -> list[list[tuple[str, int]]]:
        """Each gather's files and traces."""
        return [[(self.labels[k], trace) for k, trace in plan.members.tolist()] for plan in self._plans]

    @property
    def provenance(self) -> dict[str, object]:
        """What it takes to open these records again."""
        given = {name: value for name, value in vars(self.options).items() if value is not None}
        options = {k: str(Path(v).absolute()) if isinstance(v, OsPathLike) else v for k, v in given.items()}
        return {"records": [str(file.path.absolute()) for file in self.files], "options": options}

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """Each gather's traces and samples."""
        return [(len(p.members), max(int(self.files[k].samples[i]) for k, i in p.members)) for p in self._plans]

    @property
    def topography(self) -> Tensor | None:
        return None if self.options.topography is None else read_topography(self.options.topography).to(self.device)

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
            return torch.from_numpy(np.array([getattr(self.files[k], name)[trace] for k, trace in members]))

        placed = {k: located(self.files[k]) for k in {k for k, _ in members}}
        receivers = header("receiver")
        # Moveout needs only the receivers, and a passive record has no source to give.
        is_placed = all(placed[k][i] for k, i in members) or bool(receivers.isfinite().all() and receivers.any())
        survey = Survey(header("source").nan_to_num(), receivers) if is_placed else None
        traces = torch.from_numpy(read_gather(self.files, plan, self.options)).float()
        record = int(header("record")[0])
        origin = tuple((self.labels[k], trace) for k, trace in members)
        return Gather(traces, float(header("interval")[0]), survey, header("start"), origin, record).to(self.device)


def read_records(
    paths: PathLike | Iterable[PathLike],
    options: ReadOptions | None = None,
    *,
    by_record: bool = False,
    device: torch.device | str = "cpu",
) -> Records:
    """Open SEG-Y, SU, SEG-2 or miniSEED files, folders or wildcards, and group their traces by source.

    With `by_record`, each field record of each file is a gather instead, and no geometry is needed.
    """
    options = options or ReadOptions()
    files = open_records([paths] if isinstance(paths, str | OsPathLike) else paths, options)
    if not by_record:
        require_geometry(files)
        for doubt in [] if options.placing_files else geometry_doubts(files):
            warn(doubt)
    if options.topography is not None:
        files = on_topography(files, options.topography)
    return Records(files, options, torch.device(device), by_record)


def write_records(gathers: Sequence[Gather], path: Path) -> None:
    """Synthetic gathers, which share one clock and have geometry, as one SEG-Y file."""
    survey = Survey.join([gather.survey for gather in gathers if gather.survey is not None]).to("cpu")
    traces = torch.cat([gather.traces for gather in gathers]).cpu().numpy()
    record = np.repeat(np.arange(len(gathers)) + 1, [len(gather) for gather in gathers])
    timing = (gathers[0].interval, float(gathers[0].starts[0]))
    write_segy(path, traces, *timing, survey.sources.numpy(), survey.receivers.numpy(), record)
