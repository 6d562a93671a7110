from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchtomo.data.display import html_summary, span
from torchtomo.data.survey import Survey
from torchtomo.errors import InputError

Column = Tensor | Sequence[str]


@dataclass(frozen=True)
class Picks:
    """One arrival time for each source and receiver pair.

    time : (n,), s after the shot; NaN where there is none.
    error : (n,), s: the standard error, NaN or None where unknown.
    quality : (n,), 0..1: Mackens' weight, or any of the user's own.
    accepted : (n,), bool: False keeps a pick out of the inversion.
    columns : everything else in the picks table, by its column name.
    """

    survey: Survey
    time: Tensor
    error: Tensor | None = None
    quality: Tensor | None = None
    accepted: Tensor | None = None
    columns: Mapping[str, Column] = field(default_factory=dict)

    def __post_init__(self) -> None:
        named = {
            "time": self.time,
            "error": self.error,
            "quality": self.quality,
            "accepted": self.accepted,
        }
        for name, values in {**named, **self.columns}.items():
            if values is not None and len(values) != len(self.survey):
                raise InputError(
                    f"{name} has {len(values)} values for {len(self.survey)} pairs; give one for each"
                )

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"Picks({int(self.usable.sum())} usable of {len(self)}, {self.survey})"

    def _repr_html_(self) -> str:
        usable, head = self.usable, self[:5]
        lines = [f"{self.survey}.", f"Times: {span(self.time[usable], 's')}."]
        if self.error is not None and usable.any():
            lines.append(f"Median error: {self.error[usable].nanmedian():.3g} s.")
        lines += [f"{count} rejected: {reason}." for reason, count in self.reasons().most_common()]
        lines += [f"Other columns: {', '.join(self.columns)}."] if self.columns else []
        shown = {
            "offset_m": head.survey.offset,
            "time_s": head.time,
            "error_s": head.error,
            "quality": head.quality,
        }
        table = {
            name: [f"{v:.4g}" for v in values.tolist()]
            for name, values in shown.items()
            if values is not None
        }
        return html_summary(f"Picks: {int(usable.sum())} usable of {len(self)}", lines, table)

    def __getitem__(self, rows: Tensor | slice) -> "Picks":
        index = torch.arange(len(self), device=self.time.device)[rows]
        listed = index.tolist()
        columns = {
            k: v[index] if isinstance(v, Tensor) else [v[i] for i in listed]
            for k, v in self.columns.items()
        }
        error, quality, accepted = (
            v if v is None else v[index] for v in (self.error, self.quality, self.accepted)
        )
        return Picks(self.survey[index], self.time[index], error, quality, accepted, columns)

    @property
    def usable(self) -> Tensor:
        """(n,), bool: accepted, and with a time."""
        return (
            self.time.isfinite()
            if self.accepted is None
            else self.time.isfinite() & self.accepted.bool()
        )

    def numbers(self, column: str) -> Tensor:
        """A numeric column, whether it was computed or read as text."""
        values = self.columns[column]
        if isinstance(values, Tensor):
            return values
        try:
            return torch.tensor(
                [float(cell or "nan") for cell in values],
                dtype=torch.float64,
                device=self.time.device,
            )
        except ValueError as error:
            raise InputError(
                f"the column {column} must hold numbers ({error}); correct or rename it"
            ) from None

    def reasons(self) -> Counter[str]:
        """How many rows were rejected for each reason."""
        return Counter(
            str(reason).split(":")[0] for reason in self.columns.get("reason", ()) if reason
        )

    def with_columns(self, **columns: Column) -> "Picks":
        return replace(self, columns={**self.columns, **columns})

    def to(self, device: torch.device | str) -> "Picks":
        columns = {k: v.to(device) if isinstance(v, Tensor) else v for k, v in self.columns.items()}
        error, quality, accepted = (
            v if v is None else v.to(device) for v in (self.error, self.quality, self.accepted)
        )
        return Picks(
            self.survey.to(device), self.time.to(device), error, quality, accepted, columns
        )
