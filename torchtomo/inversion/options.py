from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError
from torchtomo.layout.types import Kind, check_kind
from torchtomo.tomogram import Tomogram
from torchtomo.traveltime.operator import RayShape


@dataclass(frozen=True)
class KnownVelocities:
    """Velocities measured in place, such as a sonic log's.

    points : (n, 3) or (n, 2), m. velocity, error : (n,), m/s. An error that is missing or NaN is taken as 3 %.
    """

    points: Tensor
    velocity: Tensor
    error: Tensor | None = None


@dataclass(frozen=True)
class Parameterisation:
    """The user's own model: `slowness` maps parameters shaped like `initial` to s/m on the grid, differentiably.

    `deviation` is how far each parameter may stray from `initial`, as a prior standard deviation.
    """

    slowness: Callable[[Tensor], Tensor]
    initial: Tensor
    deviation: Tensor | float = 1.0


@dataclass(frozen=True, kw_only=True)
class InvertOptions:
    """Overrides for what the inversion otherwise chooses from the data. docs/inversion.md explains each."""

    method: Literal["gauss-newton", "sirt"] = "gauss-newton"
    rays: RayShape = "curved"
    iterations: int | None = None
    seed: int = 0
    checkerboard: bool = False
    # The grid.
    grid: Grid | None = None
    dimensions: int | None = None
    cell_size: float | tuple[float, float] | None = None  # m: one size, or horizontal and vertical
    extent: tuple[float, ...] | None = None  # m: x0, x1, [y0, y1,] z0, z1
    topography: Tensor | None = None  # rows of x, [y,] elevation
    layout: Kind | None = None  # "surface", "buried", "underground" or "map"
    # What is known beforehand.
    water_velocity: float | None = None  # m/s, held between the surface and the water's bottom
    water_bottom: Tensor | None = (
        None  # rows of x, [y,] elevation; by default, through the deeper sensors
    )
    start: float | Tomogram | Callable[[Tensor], Tensor] | None = (
        None  # m/s, a result, or m/s at a depth
    )
    bounds: tuple[float, float] | None = None  # m/s
    known: KnownVelocities | None = None
    parameterisation: Parameterisation | None = None
    # The regularisation.
    variation: float | None = None  # prior standard deviation of log velocity
    correlation_length: float | None = None  # m, horizontal
    anisotropy: float | None = None  # horizontal over vertical correlation length
    smoothness: float | None = None  # the Matérn order
    blocky: bool = False
    # The picks.
    error_scale: float | None = None  # factor on the errors; 1 takes them as they are
    robust: bool = True
    relocate: bool = True
    source_delays: bool | None = None
    receiver_statics: bool | None = None
    time_shift: bool = False

    def __post_init__(self) -> None:
        sizes = self.cell_size if isinstance(self.cell_size, tuple) else (self.cell_size,)
        positive = {
            "--cell-size": sizes[0],
            "--cell-height": sizes[-1],
            "--iterations": self.iterations,
        }
        positive |= {"--variation": self.variation, "--correlation-length": self.correlation_length}
        positive |= {
            "--anisotropy": self.anisotropy,
            "--smoothness": self.smoothness,
            "--error-scale": self.error_scale,
        }
        positive["--water-velocity"] = self.water_velocity
        positive["--start"] = self.start if isinstance(self.start, int | float) else None
        for name, value in positive.items():
            if value is not None and not 0 < value < float("inf"):
                raise InputError(f"{name} is {value}; give a number above zero")
        if self.method not in ("gauss-newton", "sirt") or self.dimensions not in (None, 2, 3):
            raise InputError("the method must be gauss-newton or sirt, and the dimensions 2 or 3")
        check_kind(self.layout)
        if self.water_bottom is not None and self.water_velocity is None:
            raise InputError(
                "--water-bottom needs --water-velocity; fresh water has about 1,480 m/s"
            )
        if self.water_velocity is not None and self.parameterisation:
            raise InputError(
                "a parameterisation gives every node its velocity; put the water in it"
            )
        if self.bounds is not None and not 0 < self.bounds[0] < self.bounds[1]:
            raise InputError(
                f"--bounds is {self.bounds}; give two speeds above zero, the lower first"
            )
        if self.method == "sirt" and (self.blocky or self.parameterisation):
            raise InputError("--blocky and parameterisations need --method gauss-newton")
        if self.parameterisation and (self.grid is None or self.blocky):
            raise InputError(
                "a parameterisation needs the grid that it fills, and cannot be blocky as well"
            )


def with_reading(options: InvertOptions | None, data: object) -> InvertOptions:
    """The topography and the layout that records were read with are the inversion's too, unless it has its own."""
    options = options or InvertOptions()
    inherited = {
        name: getattr(data, name, None)
        for name in ("topography", "layout")
        if getattr(options, name) is None
    }
    return replace(options, **inherited)  # type: ignore[arg-type]
