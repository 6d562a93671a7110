"""The commands that turn a result into a figure, or into a file for another program."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import torchtomo as tt
from torchtomo.cli import options
from torchtomo.cli.given import numbers, say
from torchtomo.cli.options import number_option, option
from torchtomo.cli.tomography import result_files
from torchtomo.drawing.figure import FORMATS, save_for_print
from torchtomo.errors import InputError
from torchtomo.paths import refuse_overwriting, staged_file


def _contours(text: str | None) -> bool | float | tuple[float, ...] | None:
    """A number alone is an interval. With a comma after it, it is one value."""
    if text is None or text.lower() in ("auto", "none"):
        return None if text is None else text.lower() == "auto"
    values = numbers("--contours", text.removesuffix(","), "500,1000,2000")
    return values if "," in text else values[0]


line_option = options.count_option(
    "--line", "Of a site: that line's section in place of the whole."
)


def _opened(result: Path, line: int | None) -> "tt.Tomogram":
    tomogram = tt.read_result(result)
    if line is not None and line > len(tomogram.lines):
        raise InputError(f"{result} has {len(tomogram.lines) or 'no'} lines; check --line")
    return tomogram if line is None else tomogram.lines[line - 1]


@options.command()
@click.argument("result", type=Path, metavar="DIR")
@click.argument("maps", nargs=-1)
@options.output("FILE", "Ending in .png, .pdf or .svg.")
@option("--cmap", metavar="NAME", help="One of Matplotlib's colour maps, such as viridis.")
@number_option("--limits", "MIN MAX", "Of the colour scale.  [default: from the constrained cells]")
@option(
    "--contours",
    metavar="STEP|A,B,...|auto|none",
    help="Their interval, or their values between commas.  [default: auto for velocities]",
)
@number_option("--exaggeration", "FACTOR", "Of the vertical.  [default: 1, or more on a long line]")
@option("--extent", metavar="X0,X1,[Y0,Y1,]Z0,Z1", help="The part to show.  [default: all]")
@option("--title", metavar="TEXT", help="In place of the map's name.")
@option("--feet", is_flag=True, help="Show feet and ft/s. The options above are then in those too.")
@line_option
def plot(
    result: Path, maps: tuple[str, ...], output: Path, line: int | None, **chosen: Any
) -> None:
    """Draw a result's maps again, as you want them.

    MAPS are names from model.nc, such as velocity_std or change_1. The default is velocity.
    """
    from torchtomo.drawing.maps import draw_maps
    from torchtomo.drawing.view import View

    if output.suffix.lower() not in FORMATS:
        raise InputError(f"{output}: the ending chooses the format; give .png, .pdf or .svg")
    refuse_overwriting([output], result_files(result))
    chosen["contours"] = _contours(chosen["contours"])
    if chosen["extent"] is not None:
        chosen["extent"] = numbers("--extent", chosen["extent"], "0,120,-30,5")
    view = View(**chosen)

    from torchtomo.tomogram.types import scene_of

    drawing = partial(draw_maps, scene_of(_opened(result, line)), maps or ("velocity",), view)
    with staged_file(output) as scratch:
        save_for_print(drawing, scratch)
    say(f"figure: {output}")


@options.command()
@click.argument("result", type=Path, metavar="DIR")
@options.output("FILE", "Its ending chooses the format.")
@option("--map", "name", metavar="NAME", help="For .grd, .dxf and .sgy.  [default: velocity]")
@number_option("--elevation", "METRES", "The level of a volume that a .grd holds.")
@line_option
def export(
    result: Path, output: Path, name: str | None, elevation: float | None, line: int | None
) -> None:
    """Write a result for another program.

    The endings are .vtk for ParaView, .grd and .xyz for Surfer, .dxf for CAD, .tif and .gpkg
    for a GIS, .sgy for seismic processing, and .sgt for pyGIMLi.
    """
    refuse_overwriting([output], result_files(result))
    tt.export(_opened(result, line), output, map=name, elevation=elevation)
