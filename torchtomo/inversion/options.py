"""What a user can tell an inversion."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from torchtomo.data.boreholes import Boreholes
from torchtomo.data.grid import Grid
from torchtomo.errors import InputError, require_choice, require_positive, warn
from torchtomo.layout.crs import named
from torchtomo.layout.types import Kind, check_kind
from torchtomo.numerics.arrays import ArrayLike
from torchtomo.tomogram.types import Tomogram
from torchtomo.traveltime.tracing import RayShape

# A hole can show this many interfaces. A refraction line seldom shows more than three.
MOST_INTERFACES = 8


@dataclass(frozen=True)
class KnownVelocities:
    """Velocities that were measured in place, such as a sonic log's, or a known structure.

    A void or a structure is held fixed. Give its outline, or fill it with points that have one
    velocity and no error.

    Parameters
    ----------
    points : array_like, shape (n, 3) or (n, 2)
        Rows of x, y, z, or of x, z in the plane of a section, m.
    velocity : array_like, shape (n,)
        m/s.
    error : array_like, shape (n,), optional
        The standard error of each, m/s. One that is missing or NaN is taken as 3 %.
    outline : sequence of str, optional
        For each point, the name of the outline that it is a corner of, or "". In 2-D the corners
        go round it in order. In a volume the structure is their convex hull.

    Examples
    --------
    >>> log = tt.KnownVelocities([[0, -4], [0, -20]], [1600, 2000])
    >>> options = tt.InvertOptions(known=log)
    """

    points: ArrayLike
    velocity: ArrayLike
    error: ArrayLike | None = None
    outline: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name in ("velocity", "error", "outline"):
            values = getattr(self, name)
            if values is not None and np.shape(values) != (len(self.points),):
                raise InputError(f"`{name}` needs one value for each of the known points")


@dataclass(frozen=True)
class Parameterisation:
    """The user's own model of the ground, with a normal prior on its parameters.

    The result has the fitted `parameters`, and their posterior deviations in `parameter_std`.

    Parameters
    ----------
    slowness : callable
        Maps a tensor of the shape of `initial` to s/m in the shape of `InvertOptions.grid`. It
        must be differentiable twice by autograd.
    initial : array_like
        The parameters at the start, which are also the prior's mean.
    deviation : float or array_like
        The prior's standard deviation: one for all parameters, or one for each.
    covariance : array_like, shape (parameters, parameters), optional
        The prior's whole covariance, in the order of `initial.flatten()`, in place of `deviation`.

    Examples
    --------
    >>> grid = tt.Grid.spanning(x=(0, 14), z=(-24, 0), spacing=1)
    >>> z = grid.nodes()[0]
    >>> gradient = tt.Parameterisation(lambda p: 1 / (p[0] - p[1] * z), [1900, 0], [500, 50])
    >>> options = tt.InvertOptions(grid=grid, parameterisation=gradient)
    >>> tt.invert(tt.read_picks("crosshole.csv"), options).parameters.round(decimals=-1).tolist()[0]
    1500.0
    """

    slowness: Callable[[Tensor], Tensor]
    initial: ArrayLike
    deviation: ArrayLike | float = 1.0
    covariance: ArrayLike | None = None


class Iterate(NamedTuple):
    """What `InvertOptions.callback` is given after each step."""

    step: int  # from 1
    grid: Grid
    velocity: Tensor  # m/s, in the grid's shape; NaN above the ground
    residual: Tensor  # s, of each pick that is used
    interfaces: int  # of the model that is being fitted; the smooth one has none


@dataclass(frozen=True, kw_only=True)
class InvertOptions:
    """Overrides for what an inversion otherwise chooses from the data. None is needed.

    An option that cannot apply together with the others draws a warning.

    Parameters
    ----------
    model : {"auto", "smooth", "layered"}
        Narrows the kinds of ground. By default smooth and layered ones are weighed by the picks,
        wherever layers can be fitted. `start`, `parameterisation`, `blocky`, `checkerboard`, the
        prior's four numbers, SIRT and straight rays all select the smooth model.
    layers : int, optional
        The number of interfaces, which selects the layered model.
    medium : {"isotropic", "vti", "tti"}
        Fit elliptical anisotropy with a vertical axis, or in 2-D with a tilted one. Either selects
        the smooth model.
    method : {"gauss-newton", "sirt"}
        How the picks are fitted.
    rays : {"curved", "straight"}
        Straight rays ignore refraction.
    iterations : int, optional
        The most steps for each model. By default they go on until the fit settles.
    seed : int
        Of the random probes and samples.
    checkerboard : bool
        Add the maps of a checkerboard test.
    callback : callable, optional
        Called after each step with a named tuple: the `step` from 1, the `grid`, the `velocity`
        on it in m/s, the `residual` of each pick that is used in s, and the model's number of
        `interfaces`. The smooth model, which has none, comes first; then each layered one.
    grid : Grid, optional
        The nodes, in place of `dimensions`, `cell_size` and `extent`.
    dimensions : {2, 3}, optional
        A section or a volume.
    cell_size : float or (float, float), optional
        Between nodes, m: one size, or the horizontal and the vertical.
    extent : sequence of float, optional
        The grid's limits, m: x0, x1, [y0, y1,] z0, z1; or x0, x1, y0, y1 for a map.
    topography : array_like, shape (n, 2) or (n, 3), optional
        Rows of x, [y,] and the ground's elevation, m.
    layout : {"surface", "buried", "underground", "map"}, optional
        The ground is at the receivers, at the shots or nowhere; or the waves cross a level plane.
    crs : str, optional
        The map's coordinate system, such as "EPSG:27700". The result and its exports carry it.
    slope_distances : bool
        The sensors' and the topography's x were taped along the ground. The result's x is
        horizontal, and agrees with the tape at zero.
    straighten : bool
        The receivers were laid evenly on a straight line, and their positions only scatter.
    water_velocity : float, optional
        Hold the water between the surface and its bottom at this velocity, m/s.
    water_bottom : array_like, shape (n, 2) or (n, 3), optional
        Rows of x, [y,] and its elevation, m. By default it runs through the deeper sensors.
    start : float, array_like, Tomogram or callable, optional
        The starting model, which the prior also returns to. It is one velocity in m/s, a velocity
        at each of the grid's nodes, an earlier result, or a function from depth to velocity.
    bounds : (float, float), optional
        The least and the greatest velocity, m/s.
    known : KnownVelocities, optional
        Velocities that were measured in place, and structures that are held fixed.
    boreholes : Boreholes, optional
        The depths at which holes met rock or water, under a refraction survey.
    parameterisation : Parameterisation, optional
        The user's own model, in place of the smooth one. It needs `grid`.
    variation : float, optional
        The prior's standard deviation of log velocity. Less is smoother.
    correlation_length : float, optional
        The prior's horizontal correlation length, m.
    smoothing_ratio : float, optional
        The horizontal correlation length over the vertical one.
    anisotropy : float, optional
        An older name for `smoothing_ratio`.
    smoothness : float, optional
        The prior's Matérn order: 0.5 is rough, and 1.5 is smooth.
    blocky : bool
        Favour sharp boundaries, by total variation.
    error_scale : float, optional
        The factor on the picks' errors; 1 takes them as they are.
    max_angle : float, optional
        Leave out the picks whose ends lie more steeply apart than this, in degrees from level.
        Between lined holes, steep waves run along the liners.
    robust : bool
        Weigh wild picks and shots down.
    relocate : bool
        Move a shot whose picks fit only from another place.
    source_delays, receiver_statics : bool, optional
        Solve for a delay of each shot, or at each receiver. By default the data decide.
    time_shift : bool
        Solve for one error in time zero.
    hole_error : float, optional
        Solve for the holes' positions, whose survey has this standard error, m. It selects the
        smooth model.
    rivals : bool
        False fits the smooth model alone, with no layers, bodies or anisotropy beside it. That is
        several times as quick, but the ranges do not allow for such ground.
    rock_velocity : float, optional
        Under a refraction survey, rock is ground that is faster than this, m/s. By default it is
        chosen from the result. It says where the `boreholes`' rock starts, and otherwise changes
        only the depth to rock and the map `rock_chance`.

    Examples
    --------
    >>> options = tt.InvertOptions(method="sirt", cell_size=2.0, bounds=(300, 4000))
    """

    model: Literal["auto", "smooth", "layered"] = "auto"
    layers: int | None = None
    medium: Literal["isotropic", "vti", "tti"] = "isotropic"
    method: Literal["gauss-newton", "sirt"] = "gauss-newton"
    rays: RayShape = "curved"
    iterations: int | None = None
    seed: int = 0
    checkerboard: bool = False
    callback: Callable[[Iterate], object] | None = None
    # The grid.
    grid: Grid | None = None
    dimensions: int | None = None
    cell_size: float | Sequence[float] | None = None
    extent: Sequence[float] | None = None
    topography: ArrayLike | None = None
    layout: Kind | None = None
    # How the positions were measured.
    crs: str | None = None
    slope_distances: bool = False
    straighten: bool = False
    # What is known beforehand.
    water_velocity: float | None = None
    water_bottom: ArrayLike | None = None
    start: float | ArrayLike | Tomogram | Callable[[Tensor], Tensor] | None = None
    bounds: tuple[float, float] | None = None
    known: KnownVelocities | None = None
    boreholes: Boreholes | None = None
    parameterisation: Parameterisation | None = None
    # The regularisation.
    variation: float | None = None
    correlation_length: float | None = None
    smoothing_ratio: float | None = None
    anisotropy: float | None = None
    smoothness: float | None = None
    blocky: bool = False
    # The picks.
    error_scale: float | None = None
    max_angle: float | None = None
    robust: bool = True
    relocate: bool = True
    source_delays: bool | None = None
    receiver_statics: bool | None = None
    time_shift: bool = False
    hole_error: float | None = None
    rivals: bool = True
    rock_velocity: float | None = None

    def __post_init__(self) -> None:
        for name in ("extent", "bounds"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(map(float, values)))
        if self.crs is not None:
            object.__setattr__(self, "crs", named(self.crs))
        self._check_each()
        self._check_together()

    def _check_each(self) -> None:
        numbers = ("iterations", "water_velocity", "error_scale", "hole_error", "rock_velocity")
        for name in (*numbers, *PRIOR_OPTIONS):
            require_positive(name, getattr(self, name))
        for size in cell_sizes(self) or ():
            require_positive("cell_size", size)
        if isinstance(self.start, Real):
            require_positive("start", float(self.start))
        for name in ("method", "model", "medium", "rays"):
            require_choice(name, getattr(self, name), InvertOptions.__annotations__[name])
        if self.layers not in (None, *range(1, MOST_INTERFACES + 1)):
            raise InputError(f"`layers` is {self.layers!r}; give 1 to {MOST_INTERFACES} interfaces")
        if self.dimensions not in (None, 2, 3):
            raise InputError(f"`dimensions` is {self.dimensions!r}; give 2 or 3")
        if self.max_angle is not None and not 0 < self.max_angle <= 90:
            raise InputError(f"`max_angle` is {self.max_angle!r}; give degrees above 0, up to 90")
        check_kind(self.layout)
        if self.bounds is not None and not 0 < self.bounds[0] < self.bounds[-1]:
            raise InputError(
                f"`bounds` is {self.bounds}; give two speeds above zero, the lower first"
            )

    def _check_together(self) -> None:
        if (asked := wants_layers(self)) and (other := selects_smooth(self)):
            raise InputError(f"{other} selects the smooth model, and {asked} layers; give only one")
        if self.anisotropy is not None and self.smoothing_ratio not in (None, self.anisotropy):
            raise InputError("anisotropy is an older name for `smoothing_ratio`; give only one")
        if self.water_bottom is not None and self.water_velocity is None:
            raise InputError(
                "`water_bottom` needs `water_velocity`; fresh water has about 1,480 m/s"
            )
        if self.method == "sirt" and (self.blocky or self.parameterisation):
            raise InputError('`blocky` and parameterisations need `method="gauss-newton"`')
        if self.method == "sirt" and (asked := beyond_velocity(self)):
            raise InputError(f'SIRT fits only a velocity, so {asked} needs `method="gauss-newton"`')
        if self.boreholes is not None and (self.method == "sirt" or self.blocky):
            raise InputError('`boreholes` need `method="gauss-newton"`, and no `blocky`')
        if self.parameterisation and (self.grid is None or self.blocky):
            raise InputError(
                "a parameterisation needs the `grid` that it fills, and cannot be `blocky`"
            )
        if self.parameterisation and self.water_velocity is not None:
            raise InputError(
                "a parameterisation gives every node its velocity; put the water in it"
            )


PRIOR_OPTIONS = ("variation", "correlation_length", "smoothing_ratio", "anisotropy", "smoothness")


def wants_layers(options: InvertOptions) -> str:
    """The option that asks for the layered model, as a message names it; or nothing."""
    if options.layers is not None:
        return "`layers`"
    return '`model="layered"`' if options.model == "layered" else ""


def beyond_velocity(options: InvertOptions) -> str:
    """The first option that adds anisotropy or the holes, as a message names it; or nothing."""
    if options.medium != "isotropic":
        return "`medium`"
    return "" if options.hole_error is None else "`hole_error`"


def selects_smooth(options: InvertOptions) -> str:
    """The first option that only the smooth model can serve, as a message names it; or nothing."""
    given = {
        '`model="smooth"`': options.model == "smooth",
        '`method="sirt"`': options.method == "sirt",
        '`rays="straight"`': options.rays == "straight",
        "`blocky`": options.blocky,
        "`checkerboard`": options.checkerboard,
        "`rivals=False`": not options.rivals,
    }
    for name in ("start", "parameterisation", *PRIOR_OPTIONS):
        given[f"`{name}`"] = getattr(options, name) is not None
    return next((name for name, is_given in given.items() if is_given), beyond_velocity(options))


def cell_sizes(options: InvertOptions) -> tuple[float, float] | None:
    """The cells' width and height, m, if they were given."""
    if options.cell_size is None:
        return None
    sizes = np.ravel(options.cell_size)
    return float(sizes[0]), float(sizes[-1])


def smoothing_ratio(options: InvertOptions) -> float | None:
    """Under either of its names."""
    return options.anisotropy or options.smoothing_ratio


def warn_if_given(options: Any, names: Iterable[str], fate: str) -> None:
    """Say that each of these fields of a dataclass that was given meets this `fate`."""
    defaults = {field.name: field.default for field in fields(options)}
    for name in names:
        value = getattr(options, name)
        is_default = value is None or (isinstance(value, bool | str) and value == defaults[name])
        if not is_default:
            warn(f"`{name}` {fate}")


def with_reading(options: InvertOptions | None, data: object) -> InvertOptions:
    """The topography, layout and `crs` that records were read with, unless `options` has them."""
    options = options or InvertOptions()
    if options.topography is None:
        options = replace(options, topography=getattr(data, "topography", None))
    if options.layout is None:
        options = replace(options, layout=getattr(data, "layout", None))
    if options.crs is None:
        options = replace(options, crs=getattr(data, "crs", None))
    return options
