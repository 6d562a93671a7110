"""One map of a model as SEG-Y, with a trace against depth for each column of the grid."""

import math
from pathlib import Path

import numpy as np
import segyio
import torch
from segyio import TraceField as Field

from torchtomo.data.grid import Grid
from torchtomo.errors import InputError
from torchtomo.io.records.formats.segy import new_segy
from torchtomo.numerics.arrays import array
from torchtomo.numerics.interpolation import interpolate
from torchtomo.tomogram.arrays import as_arrays
from torchtomo.tomogram.types import Tomogram

# Depth files keep millimetres where time files keep microseconds. Many readers take that field as
# signed, so taller cells are resampled.
MILLIMETRES = 1000
LARGEST_INTERVAL = 32_000
MOST_SAMPLES = 32_767
# The standard's scalars for coordinates, from the finest on.
DIVISORS = (1000, 100, 10, 1)
STACKED = 4  # the code for traces that are one to a place


def _divisor(coordinates: np.ndarray) -> int:
    """The finest that leaves them within four bytes."""
    fitting = (each for each in DIVISORS if each * np.abs(coordinates).max() < 2**31)
    return next(fitting, DIVISORS[-1])


def _depths(grid: Grid) -> tuple[int, torch.Tensor]:
    """The interval in whole millimetres, and each sample's depth below the grid's top, m."""
    interval = min(max(round(MILLIMETRES * grid.spacing[0]), 1), LARGEST_INTERVAL)
    samples = math.floor(round(grid.lengths[0] * MILLIMETRES / interval, 6)) + 1
    if samples > MOST_SAMPLES:
        raise InputError(f"the model is too deep for SEG-Y, with {samples} samples; export a .vtk")
    return interval, torch.arange(
        samples, dtype=torch.float64, device="cpu"
    ) * interval / MILLIMETRES


def _text(meaning: dict[str, str], datum: float, interval: int) -> str:
    lines = [
        f"torchtomo model: {meaning['long_name']}",
        f"Unit of the samples: {meaning['units']}",
        f"Samples run down in depth from the datum, at an elevation of {datum:.10g} m.",
        f"The sample interval is {interval} mm, in the fields that usually hold us.",
        "Above the ground, a trace repeats its topmost value. Zero means no value.",
        "Bytes 181 and 185: x and y on the map, m, under the scalar at 71.",
        "Bytes 41 and 53: the ground and the datum, m, under the scalar at 69.",
        "Bytes 189 and 193: the node's number along y and along x, from 1.",
    ]
    return segyio.tools.create_text_header(dict(enumerate((line[:76] for line in lines), 1)))


def write_model_segy(tomogram: Tomogram, path: Path, name: str) -> None:
    """The map of this `name`. The text header says where everything is."""
    grid = tomogram.grid
    if grid.is_map:
        raise InputError("a map has no depth, so it cannot be SEG-Y; export a .grd")
    values = grid.extended(tomogram.maps[name]).cpu()
    datum = grid.ranges[0][1]
    interval, depth = _depths(grid)
    traces = interpolate(datum - depth, grid.axes()[0], values.flatten(1).T.double()).nan_to_num()

    x, y, _ = array(grid.column_points()).T
    ground = np.full_like(x, datum) if grid.surface is None else array(grid.surface).ravel()
    along_the_map = _divisor(np.concatenate([x, y]))
    in_height = _divisor(np.append(ground, datum))
    row, column = np.divmod(np.arange(len(x)), grid.shape[-1])
    own = {
        Field.TRACE_SEQUENCE_LINE: 1 + np.arange(len(x)),
        Field.CDP: 1 + np.arange(len(x)),
        Field.INLINE_3D: 1 + row,
        Field.CROSSLINE_3D: 1 + column,
        Field.ReceiverGroupElevation: in_height * ground,
        **dict.fromkeys((Field.CDP_X, Field.SourceX, Field.GroupX), along_the_map * x),
        **dict.fromkeys((Field.CDP_Y, Field.SourceY, Field.GroupY), along_the_map * y),
    }
    shared = {
        Field.SourceGroupScalar: -along_the_map,
        Field.ElevationScalar: -in_height,
        Field.ReceiverDatumElevation: round(in_height * datum),
        Field.TraceIdentificationCode: 1,
        Field.TRACE_SAMPLE_INTERVAL: interval,
        Field.TRACE_SAMPLE_COUNT: len(depth),
    }
    meaning = as_arrays(grid, {name: values})["data_vars"][name]["attrs"]
    with new_segy(path, array(traces), interval, fold=1) as file:
        file.text[0] = _text(meaning, datum, interval)
        file.bin.update(fold=1, tsort=STACKED)
        for index in range(len(traces)):
            file.header[index] = shared | {field: round(each[index]) for field, each in own.items()}
