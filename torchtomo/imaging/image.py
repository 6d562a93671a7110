"""From records, or from picks with errors, to a tomogram and its probability volume."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch

from torchtomo.data.gather import Gather, as_gathers
from torchtomo.data.picks import Picks
from torchtomo.data.survey import require_offsets
from torchtomo.drawing.figure import Drawing, shown
from torchtomo.drawing.hints import Figure
from torchtomo.drawing.volume import ProbabilityColumn, draw_volume
from torchtomo.errors import InputError, collected_warnings, require_choice
from torchtomo.imaging.envelope import envelope_lag
from torchtomo.imaging.methods import ITERATIONS, Imaged, by_projection, jointly, on_surface
from torchtomo.imaging.probabilities import SURE, Probabilities, from_picks
from torchtomo.imaging.records import Function, from_records
from torchtomo.imaging.volume import Volume, surface_terms
from torchtomo.inversion.ensemble.assembly import assemble
from torchtomo.inversion.options import (
    InvertOptions,
    beyond_velocity,
    wants_layers,
    warn_if_given,
    with_reading,
)
from torchtomo.inversion.problem import set_up
from torchtomo.inversion.results.tomogram import build_tomogram
from torchtomo.inversion.survey.observations import FEWEST_PICKS
from torchtomo.numerics.arrays import array
from torchtomo.picking.options import PickOptions
from torchtomo.picking.picker import Picker
from torchtomo.tomogram.types import Tomogram

Method = Literal["joint", "iterated", "plain"]
# With arrivals on fewer than this share of the traces, the window or time zero must be wrong.
LEAST_ARRIVAL_SHARE = 0.1
SHOWN_COLUMNS = (0.2, 0.5, 0.8)


@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    """How to image. docs/imaging.md says when to choose which.

    Parameters
    ----------
    method : {"joint", "iterated", "plain"}
        Maximise the traces' joint probability, back-project again and again, or do so once.
    probability : {"network", "envelope"}
        Where each trace's probability function comes from.
    surface : str, optional
        Where the volume is cut: "expected", "maximum", "median" or a cumulative probability, or
        several between commas. By default it is the median, or the joint method's own model.
    lag : float, optional
        By which the probabilities lag the onset, s. By default the envelope's is estimated.

    Examples
    --------
    >>> options = tt.ImageOptions(method="iterated", surface="0.4,0.6")
    """

    method: Method = "joint"
    probability: Function = "network"
    surface: str | None = None
    lag: float | None = None

    def __post_init__(self) -> None:
        surface_terms(self.surface or "median")
        require_choice("method", self.method, Method)
        require_choice("probability", self.probability, Function)


@dataclass(frozen=True)
class Image:
    """What `image` returns.

    Attributes
    ----------
    tomogram : Tomogram
        The model, with the further map `velocity_spread`.
    volume : Volume
        A distribution over slowness at each node.
    """

    tomogram: Tomogram
    volume: Volume

    def __repr__(self) -> str:
        return f"Image({self.tomogram})"

    def _repr_html_(self) -> str:
        return self.tomogram._repr_html_()

    def plot(self) -> Figure:
        """Draw slices through the volume. `tomogram.plot` draws the maps."""
        return shown(volume_drawing(self)())

    @torch.no_grad()
    def cut(self, surface: str) -> "Image":
        """Another `surface` of the same volume, with its own fit and maps."""
        old = self.tomogram
        options = InvertOptions(
            grid=old.grid, rays=old.rays, layout=old.summary["settings"].get("layout")
        )
        with collected_warnings() as notices:
            notices += [notice for notice in old.summary["warnings"] if notice not in notices]
            imaged = on_surface(set_up(old.picks, options), self.volume, surface)
            return _finished(imaged, {**old.summary["imaging"], "surface": surface}, notices)


def volume_drawing(result: Image) -> Drawing:
    """Probability against velocity, down three columns across the rays."""
    tomogram = result.tomogram
    grid = tomogram.grid
    volume = result.volume
    coverage = tomogram.coverage.flatten(1)
    length_so_far = coverage.sum(0).cumsum(0)
    chosen = torch.searchsorted(
        length_so_far, length_so_far[-1] * length_so_far.new_tensor(SHOWN_COLUMNS)
    )
    columns = []
    for index in chosen.tolist():
        x, y, _ = grid.column_points()[index].tolist()
        slowness = volume.background.flatten(1)[:, index, None] * (1 + volume.change)
        column = ProbabilityColumn(
            title=f"x = {x:.8g} m, y = {y:.8g} m" if grid.ndim == 3 else f"x = {x:.8g} m",
            velocities=array(1 / slowness.flip(-1)),
            density=array(volume.density.flatten(2)[..., index].T.flip(-1)),
            chosen=array(tomogram.velocity.flatten(1)[:, index]),
            is_crossed=array(coverage[:, index] > 0),
        )
        columns.append(column)
    row_label = "y (m)" if grid.is_map else "elevation (m)"
    return partial(draw_volume, columns, array(grid.axes()[0]), row_label)


def _finished(imaged: Imaged, settings: dict[str, object], notices: list[str]) -> Image:
    ensemble = assemble(imaged.problem, imaged.outcome, remedy="invert the picks")
    tomogram = build_tomogram(imaged.problem, ensemble, notices)
    spread = imaged.volume.spread.masked_fill(tomogram.coverage == 0, torch.nan)
    summary = {**tomogram.summary, "imaging": settings}
    summary["settings"] = {**summary["settings"], "method": f"image, {settings['method']}"}
    extras = {**tomogram.extras, "velocity_spread": spread}
    return Image(replace(tomogram, extras=extras, summary=summary), imaged.volume)


def _require_arrivals(found: Probabilities, picking: PickOptions) -> None:
    count = int((found.weight > SURE).sum())
    if count >= max(FEWEST_PICKS, LEAST_ARRIVAL_SHARE * len(found.weight)):
        return
    where = "the records"
    if picking.velocity_range is not None:
        where = "the window of `velocity_range`, {:g} to {:g} m/s".format(*picking.velocity_range)
    raise InputError(
        f"only {count} of {len(found.weight)} traces have an arrival in {where}; "
        "check that it lies inside the records, and check `first_sample_time`"
    )


def _probabilities(
    data: Sequence[Gather] | Picks,
    options: ImageOptions,
    picking: PickOptions,
    picker: Picker | None,
) -> Probabilities:
    """Each trace's distribution, with any lag taken off."""
    if isinstance(data, Picks):
        found = from_picks(data)
    else:
        found = from_records(as_gathers(data), options.probability, picking, picker)
    require_offsets(found.survey)
    _require_arrivals(found, picking)
    if options.lag is None and options.probability == "envelope" and found.traces is not None:
        return found.earlier_by(envelope_lag(found))
    return found.earlier_by(options.lag or 0.0)


def _imaged(found: Probabilities, options: ImageOptions, inversion: InvertOptions) -> Imaged:
    if asked := wants_layers(inversion):
        raise InputError(f"an image is smooth; leave out {asked}, or invert picks")
    if asked := beyond_velocity(inversion):
        raise InputError(f"an image holds only a velocity; leave out {asked}, or invert picks")
    surface = options.surface or "median"
    if options.method == "iterated":
        return by_projection(found, inversion, surface, inversion.iterations or ITERATIONS)
    if options.method == "plain":
        warn_if_given(
            inversion, ("iterations",), "is not used by the plain method, which makes one pass"
        )
        return by_projection(found, replace(inversion, rays="straight"), surface, passes=1)
    imaged = jointly(found, inversion)
    return imaged if options.surface is None else on_surface(imaged.problem, imaged.volume, surface)


def image(
    data: Sequence[Gather] | Picks,
    options: ImageOptions | None = None,
    picking: PickOptions | None = None,
    inversion: InvertOptions | None = None,
    *,
    picker: Picker | None = None,
) -> Image:
    """Make a tomogram from the probability of an arrival at every sample, with no picks.

    Parameters
    ----------
    data : sequence of Gather, or Picks
        Records with geometry, or picks whose errors make the distributions.
    options : ImageOptions, optional
        The method, the probability function and the surface.
    picking : PickOptions, optional
        The search window and the filters.
    inversion : InvertOptions, optional
        The grid; and for the joint method, all else.
    picker : Picker, optional
        In place of the shipped one.

    Returns
    -------
    Image
        Its `tomogram`, and the `volume` that `cut` takes other surfaces from.

    Examples
    --------
    >>> picks = tt.read_picks("crosshole.csv")
    >>> result = tt.image(picks, inversion=tt.InvertOptions(cell_size=2))
    >>> result.volume.density.shape[1:] == result.tomogram.grid.shape
    True
    """
    options = options or ImageOptions()
    picking = picking or PickOptions()
    with torch.no_grad(), collected_warnings() as notices:
        warn_if_given(
            picking, ("convention", "match", "moveout", "wave"), "is not used, as nothing is picked"
        )
        found = _probabilities(data, options, picking, picker)
        settings: dict[str, object] = {
            "method": options.method,
            "probability": "picks" if isinstance(data, Picks) else options.probability,
            "surface": options.surface,
            "lag_s": found.lag,
            "period_s": found.period,
            "velocity_range_m_s": picking.velocity_range,
        }
        return _finished(_imaged(found, options, with_reading(inversion, data)), settings, notices)
