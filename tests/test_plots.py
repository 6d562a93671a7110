"""Sections as an engineer hands them on: the figure's options, the page, and the exports."""

import base64
import io
from dataclasses import replace

import dxfgrabber
import numpy as np
import obspy
import pypdf
import pytest
import rasterio
import torch
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from surveys import crosshole, gradient_times, noisy_picks

import torchtomo as tt
from torchtomo.drawing.fit import FittedPairs, draw_traveltimes
from torchtomo.drawing.gathers import MOST_SAMPLES, thinned
from torchtomo.layout.types import Line
from torchtomo.tomogram.layers import Layers

# A line at a UTM position, which runs three east for each four north.
LINE = Line(500_000.0, 5_400_000.0, 0.6, 0.8)
MARKUP = "<img src=x onerror=document.title='run'> & $x^2$"


def true_velocity(x, z):
    return 400 + 100 * (100 - z) + x


@pytest.fixture(scope="module")
def fitted():
    survey = crosshole(6)
    picks = noisy_picks(survey, gradient_times(survey), 1e-4)
    return tt.invert(picks, tt.InvertOptions(cell_size=3.0, iterations=1, rays="straight"))


def on_grid(fitted, grid):
    """A result with a known velocity, which the data constrain down to z = 80."""
    z, *_, x = grid.nodes()
    velocity = true_velocity(x, z).float()
    ones = torch.ones_like(velocity)
    along = torch.linspace(0.1, 0.9, len(fitted.picks), dtype=torch.float64)[:, None]
    places = torch.tensor(grid.origin) + along * torch.tensor(grid.lengths)
    places[:, 0] = 100
    sensors = grid.on_map(places.flip(-1))
    return replace(
        fitted,
        grid=grid,
        velocity=velocity,
        velocity_std=0.05 * velocity,
        coverage=ones,
        quality=ones,
        residual=0 * ones,
        extras={"constraint": (z >= 80).float()},
        picks=replace(fitted.picks, survey=tt.Survey(sensors[:1].expand_as(sensors), sensors)),
    )


@pytest.fixture(scope="module")
def section(fitted):
    grid = tt.Grid((70.0, 0.0), (1.0, 4.0), (31, 101), LINE, torch.full((101,), 100.0))
    return on_grid(fitted, grid)


@pytest.fixture(scope="module")
def volume(fitted):
    grid = tt.Grid(
        (70.0, 0.0, 0.0), (2.0, 5.0, 5.0), (16, 9, 13), surface=torch.full((9, 13), 100.0)
    )
    return on_grid(fitted, grid)


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def texts(axes):
    return [text.get_text() for text in axes.texts]


def contours_of(axes):
    (lines,) = (each for each in axes.collections if isinstance(each, ContourSet))
    return lines


def test_a_long_line_is_stretched_and_says_so_and_its_contours_lie_on_their_values(section):
    axes, bar = section.plot().axes
    assert axes.get_aspect() == 3
    assert "vertical exaggeration 3×" in texts(axes)
    lines = contours_of(axes)
    assert {"1000", "2000"} <= set(texts(axes))
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        assert true_velocity(*path.vertices.T) == pytest.approx(level, rel=1e-3)
        assert path.vertices[:, 1].min() >= 80
    # The unconstrained cells reach 3,800 m/s. Soil below 1,000 m/s has a third of the colours.
    low, high = bar.get_ylim()
    assert (low, high) == pytest.approx((400, 2800), rel=0.05)
    soil, rock = (bar.transData + bar.transAxes.inverted()).transform([(0, 1000), (0, 2000)])[:, 1]
    assert soil > 1 / 3
    assert 1 - rock > 0.2


def test_radar_is_drawn_in_metres_a_nanosecond(section):
    axes, bar = replace(section, velocity=1e8 + 1e4 * section.velocity).plot().axes
    assert bar.get_ylabel() == "m/ns"
    assert "0.12" in texts(axes)


def test_each_option_reaches_the_figure_in_feet(section):
    _, own = pyplot.subplots()
    chosen = {"cmap": "gray", "limits": (3000, 6000), "contours": [5000], "exaggeration": 2}
    figure = section.plot(**chosen, extent=(100, 700, 270, 330), title=MARKUP, feet=True, ax=own)
    assert figure is own.figure
    assert (*own.get_xlim(), *own.get_ylim()) == (100, 700, 270, 330)
    assert (own.get_title(), own.get_ylabel(), own.get_aspect()) == (MARKUP, "elevation (ft)", 2)
    (bar,) = own.child_axes
    assert (bar.get_ylim(), bar.get_ylabel()) == ((3000, 6000), "velocity (ft/s)")
    (path,) = contours_of(own).get_paths()
    assert true_velocity(*0.3048 * path.vertices.T) == pytest.approx(0.3048 * 5000, rel=1e-3)
    assert np.ptp(own.images[0].get_array()[..., :3], axis=-1).max() < 1e-6


@pytest.mark.parametrize(
    ("chosen", "cause"),
    [
        ({"cmap": "rainbo"}, "one of Matplotlib's"),
        ({"limits": (2000, 500)}, "the lower one first"),
        ({"contours": 0.5}, "give a wider interval"),
        ({"contours": -5}, "an interval above zero"),
        ({"contours": "many"}, "give numbers"),
        ({"exaggeration": 0}, "above zero"),
        ({"extent": (0, 10)}, "X0,X1,Z0,Z1"),
        ({"extent": (0, 10, -30, 0)}, "z runs from 70 to 100 m"),
    ],
)
def test_a_bad_choice_is_named(section, chosen, cause):
    with pytest.raises(tt.InputError, match=cause):
        section.plot(**chosen)


def test_the_command_draws_text_as_text_and_spares_the_result(section, tmp_path, cli):
    tt.write_result(section, folder := tmp_path / "line", report=False)
    for name in ("a.pdf", "a.svg", "a.PNG"):
        cli("plot", folder, "-o", tmp_path / name, "--title", MARKUP, "--contours", 500)
    (page,) = pypdf.PdfReader(tmp_path / "a.pdf").pages
    assert all(words in page.extract_text() for words in (MARKUP, "1500", "vertical exaggeration"))
    assert "&lt;img src=x" in (tmp_path / "a.svg").read_text()
    assert (tmp_path / "a.PNG").read_bytes().startswith(b"\x89PNG")
    assert "give .png, .pdf or .svg" in cli.refuses("plot", folder, "-o", tmp_path / "a.doc")
    assert "no map 'speed'" in cli.refuses("plot", folder, "speed", "-o", tmp_path / "b.png")
    assert not (tmp_path / "b.png").exists()


def test_a_log_is_kept_in_the_result_and_drawn_in_its_own_colours(fitted, tmp_path):
    log = tt.KnownVelocities([[0, -4], [0, -20]], [1600, 2000])
    options = tt.InvertOptions(cell_size=3.0, iterations=1, rays="straight", known=log)
    tt.write_result(tt.invert(fitted.picks, options), tmp_path / "panel", report=False)
    axes, _ = tt.read_result(tmp_path / "panel").plot(cmap="gray", limits=(1600, 2000)).axes
    strip = axes.collections[-1]
    assert np.allclose(strip.get_offsets(), [[0, -4], [0, -20]], atol=1e-3)
    assert strip.get_facecolors()[:, 0] == pytest.approx([0, 1], abs=0.01)


def test_the_verdict_gives_the_finding_and_then_the_typical_miss(section):
    residual = torch.full((len(section.picks),), 5e-4).index_fill(0, torch.tensor(3), 0.1)
    verdict = replace(section, picks=section.picks.with_columns(residual_s=residual)).verdict()
    assert (
        verdict[0]
        == "Velocity rises from about 650 m/s near the ground to 2,500 m/s at a depth of 19 m."
    )
    assert "typically misses a pick by 0.5 ms" in verdict[-1]


def test_a_wild_pick_does_not_set_the_time_axis():
    offset = np.arange(1.0, 21)
    is_wild = offset == 7
    time = np.where(is_wild, 2.0, offset / 1000)
    zeros = np.zeros(20, int)
    places = np.stack([offset, zeros], -1)
    pairs = FittedPairs(time, offset / 1000, zeros, zeros, places, offset, is_wild, zeros)
    (axes,) = draw_traveltimes(pairs, is_section=True).axes
    assert axes.get_ylim()[1] == pytest.approx(21, abs=0.1)
    assert [list(line.get_xdata()) for line in axes.lines if line.get_marker() == "^"] == [[7]]


def test_a_long_trace_keeps_its_spikes_and_gains_no_slow_wave():
    time = np.arange(10.0 * MOST_SAMPLES)[None]
    # Every tenth sample of this would be a wave of nine cycles.
    trace = np.sin(2 * np.pi * 0.101 * time)
    trace[0, 4003] = 5
    kept, at = thinned(trace, time)
    assert kept.size <= MOST_SAMPLES
    assert (np.diff(at) >= 0).all()
    assert at[kept == 5] == 4003
    pairs = kept.reshape(-1, 2)
    assert pairs.max(1).min() > 0.9 > -0.9 > pairs.min(1).max()


def pointed_at(browser, element, across, up):
    """The label's lines with the pointer at these shares of the element, from its bottom left."""
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
    offsets = (element.size["width"] * (across - 0.5), element.size["height"] * (0.5 - up))
    ActionChains(browser, duration=0).move_to_element_with_offset(element, *offsets).perform()
    label = browser.find_element(By.ID, "readout").text.replace(",", "")
    return [
        [float(word) for word in line.split() if word[-1].isdigit()] for line in label.splitlines()
    ]


@pytest.mark.slow
def test_the_page_reads_out_the_section_keeps_markup_as_text_and_prints(section, tmp_path, browser):
    named = replace(section, summary={**section.summary, "inputs": [f"</script>{MARKUP}.sgy"]})
    tt.write_result(named, folder := tmp_path / MARKUP)
    browser.get((folder / "report.html").as_uri())
    assert browser.title == f"Velocity tomogram: {MARKUP}"
    assert f"</script>{MARKUP}.sgy" in browser.find_element(By.TAG_NAME, "body").text
    assert not browser.execute_script("return performance.getEntriesByType('resource')")

    # The figure's own frame says where a point of the ground lies in the picture.
    figure = section.plot()
    figure.draw_without_rendering()
    shares = (figure.axes[0].transData + figure.transFigure.inverted()).transform((240, 88))
    image = browser.find_element(By.CSS_SELECTOR, "#velocity img")
    (x, z), (depth,), (velocity, std) = pointed_at(browser, image, *shares)
    assert (x, z, depth) == pytest.approx((240, 88, 12), abs=1)
    assert (velocity, std) == pytest.approx((1840, 92), rel=0.01)
    assert pointed_at(browser, image, 0.02, 0.5) == []
    assert not browser.get_log("browser")

    pages = pypdf.PdfReader(io.BytesIO(base64.b64decode(browser.print_page()))).pages
    assert "Velocity rises" in pages[0].extract_text()
    assert all("Point at" not in page.extract_text() for page in pages)
    assert sum(len(page.images) for page in pages) == len(list(folder.glob("*.png")))


@pytest.mark.slow
def test_the_sliders_cut_a_volume_anywhere(volume, tmp_path, browser):
    tt.write_result(volume, tmp_path / "cube")
    browser.get((tmp_path / "cube" / "report.html").as_uri())
    plan, *_ = sliders = browser.find_elements(By.CSS_SELECTOR, ".explorer input")
    canvas = browser.find_element(By.TAG_NAME, "canvas")
    assert len(sliders) == 3
    pictures = []
    for keys, level in (([Keys.END], 100), ([Keys.LEFT] * 4, 92)):
        plan.send_keys(*keys)
        (x, y, z), _, (velocity, _) = pointed_at(browser, canvas, 2.5 / 13, 6.5 / 9)
        assert (x, y, z) == pytest.approx((10, 30, level), abs=0.5)
        assert velocity == true_velocity(10, level)
        pictures.append(browser.execute_script("return arguments[0].toDataURL()", canvas))
    assert pictures[0] != pictures[1]


def test_gdal_reads_the_surfer_grids(section, volume, tmp_path):
    with_air = section.velocity.clone()
    with_air[-1, 0] = torch.nan
    tt.export(replace(section, velocity=with_air), tmp_path / "section.grd")
    tt.export(volume, tmp_path / "plan.grd", map="velocity_std", elevation=91)
    with rasterio.open(tmp_path / "section.grd") as grid:
        assert grid.read(1)[grid.index(240, 88)] == true_velocity(240, 88)
        assert np.argwhere(grid.read(1, masked=True).mask).tolist() == [list(grid.index(0, 100))]
    with rasterio.open(tmp_path / "plan.grd") as grid:
        assert grid.read(1)[grid.index(10, 30)] == pytest.approx(0.05 * true_velocity(10, 91))
    with pytest.raises(tt.InputError, match="`elevation` from 70 to 100 m"):
        tt.export(volume, tmp_path / "volume.grd")
    with pytest.raises(tt.InputError, match="`map` is only for"):
        tt.export(section, tmp_path / "all.vtk", map="velocity")


def test_another_reader_finds_the_dxf_lines_on_the_map(section, volume, tmp_path):
    x = torch.linspace(0, 400, 5, dtype=torch.float64)
    top = torch.stack([100 + 0 * x, 84 - x / 100])
    layers = Layers(x, top, 0.5 + 0 * top, top, top, torch.zeros(2), (x < 350).expand(2, -1))
    tt.export(replace(section, layers=layers), tmp_path / "line.dxf")
    lines = {}
    for entity in dxfgrabber.readfile(tmp_path / "line.dxf").entities:
        if entity.dxftype == "POLYLINE":
            east, north, z = np.transpose(entity.points)
            along = (east - 500_000) / 0.6
            assert north == pytest.approx(5_400_000 + 0.8 * along, abs=1e-3)
            lines[entity.layer] = along, z
    assert lines["GROUND"][1] == pytest.approx(100)
    assert np.allclose(lines["INTERFACE_0"], [[0, 100, 200, 300], [84, 83, 82, 81]])
    assert np.allclose(lines["INTERFACE_0_CONTINUED"], [[300, 400], [81, 80]])
    assert lines["INTERFACE_0_ERROR_BAND"][1] == pytest.approx(85 - x.numpy() / 100)
    assert true_velocity(*lines["VELOCITY_1000"]) == pytest.approx(1000)

    tt.export(volume, tmp_path / "cube.dxf")
    entities = dxfgrabber.readfile(tmp_path / "cube.dxf").entities
    east, _, z = np.concatenate(
        [each.points for each in entities if each.layer == "VELOCITY_1000"]
    ).T
    assert true_velocity(east, z) == pytest.approx(1000)


@pytest.mark.parametrize("kind", ["section", "volume"])
def test_obspy_reads_the_model_as_segy(kind, request, tmp_path):
    model = request.getfixturevalue(kind)
    tt.export(model, tmp_path / "model.sgy")
    traces = obspy.read(tmp_path / "model.sgy", "SEGY", unpack_trace_headers=True)
    assert len(traces) == model.velocity[0].numel()
    header = traces[15].stats.segy.trace_header
    east, north = (
        getattr(header, f"{axis}_coordinate_of_ensemble_position_of_this_trace")
        / -header.scalar_to_be_applied_to_all_coordinates
        for axis in "xy"
    )
    x, place = (60, (500_036, 5_400_048)) if kind == "section" else (10, (10, 5))
    assert (east, north) == place
    datum = (
        header.datum_elevation_at_receiver_group
        / -header.scalar_to_be_applied_to_all_elevations_and_depths
    )
    z = datum - header.sample_interval_in_ms_for_this_trace / 1000 * np.arange(len(traces[15]))
    assert (z[0], z[-1]) == (100, 70)
    assert traces[15].data == pytest.approx(true_velocity(x, z))
