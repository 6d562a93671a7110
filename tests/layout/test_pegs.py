"""Positions in degrees, along a tape, from a GPS and from a GeoTIFF all reach the map."""

import numpy as np
import pytest
import rasterio
import torch
from flat_layers import flat_times
from surveys import noisy_picks, points, spaced, surface_line

import torchtomo as tt
from torchtomo.data.survey import as_pairs
from torchtomo.layout.pegs import scattered_pegs, straightened
from torchtomo.layout.topography import elevation_of, require_cover
from torchtomo.layout.types import Pairs

QUICK = {"rivals": False, "iterations": 4}


def test_a_taped_slope_is_noted_and_then_levelled():
    ends = (spaced(-1, 47, 5), spaced(0, 46, 24))
    taped = tt.Survey.all_pairs(*(points(each, each / 2) for each in ends))
    along = (taped.receivers - taped.sources)[:, 0].abs()
    picks = noisy_picks(taped, along / 800, 5e-5)
    with pytest.warns(tt.DataWarning, match="12% too high.*slope_distances"):
        tt.invert(picks, tt.InvertOptions(**QUICK))
    found = tt.invert(picks, tt.InvertOptions(slope_distances=True, **QUICK))
    torch.testing.assert_close(found.picks.survey.offset, along)
    assert float(found.picks.survey.receivers[:, 0].max()) == pytest.approx(46 * 3**0.5 / 2)
    assert float(found.velocity[found.coverage > 1].median()) == pytest.approx(800, rel=0.02)


def test_degrees_are_projected_and_their_system_is_kept(tmp_path):
    path = tmp_path / "picks.csv"
    rows = [f"9,47,0,9,{47 + k * 1e-4},0,{k * 0.01}" for k in range(1, 4)]
    headings = "source_longitude,source_latitude,source_z,rec_lon,rec_lat,receiver_z,time_s"
    path.write_text("\n".join([headings, *rows]))
    picks = tt.read_picks(path)
    # Zone 32 is centred on 9° east, where a degree of latitude at 47° is 111,171 m times 0.9996.
    assert picks.survey.sources[0, 0] == pytest.approx(500_000)
    assert float(picks.survey.offset[0]) == pytest.approx(11.1171 * 0.9996, rel=1e-4)
    assert set(picks.columns["crs"]) == {"EPSG:32632"}
    for crs, message in {
        "EPSG:3857": "distorts",
        "EPSG:4326": "no map",
        "EPSG:2263": "foot",
    }.items():
        with pytest.raises(tt.InputError, match=message):
            tt.read_picks(path, crs=crs)
    with pytest.raises(tt.InputError, match="give them all in one"):
        tt.invert(picks, tt.InvertOptions(crs="EPSG:2056"))


def test_pegs_that_scatter_are_named_and_straightened_but_a_crooked_line_is_not():
    true = as_pairs(surface_line(6, 24))
    random = np.random.default_rng(0)
    errors = {x: random.normal(0, 2.5, 3) * [1, 1, 0] for x in true.sensors[:, 0]}
    ends = [end + [errors[x] for x in end[:, 0]] for end in (true.sources, true.receivers)]

    def times(offset):
        exact = flat_times([500, 2500], [4], torch.from_numpy(offset)).amin(0).numpy()
        return random.normal(exact, 2e-4)

    stated = Pairs(*ends, times(true.offset))
    assert "straighten" in scattered_pegs(stated).message
    assert np.median(abs(straightened(stated).offset - true.offset)) < 0.7
    assert scattered_pegs(Pairs(*ends, times(stated.offset))) is None


def test_a_topography_in_feet_is_named():
    sensors = surface_line().sensors.numpy()
    profile = np.array([[-5.0, 100], [30, 102], [62, 101]])
    with pytest.warns(tt.DataWarning, match="in feet"):
        require_cover(profile / 0.3048, sensors)


def test_a_geotiff_gives_the_ground_in_the_surveys_system(tmp_path):
    import pyproj

    to_utm = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform
    transform = rasterio.Affine(2e-5, 0, 8.999, 0, -2e-5, 47.001)
    row, column = np.indices((100, 100)) + 0.5
    east, north = to_utm(*(transform * (column, row)))
    ground = 400 + 0.1 * (east - 500_000) - 0.05 * (north - north.min())
    layout = {"height": 100, "width": 100, "count": 1, "dtype": "float64", "transform": transform}
    with rasterio.open(tmp_path / "dem.tif", "w", "GTiff", crs="EPSG:4326", **layout) as file:
        file.write(ground, 1)
    sensors = np.column_stack([east[[40, 60], [30, 70]], north[[40, 60], [30, 70]], [0, 0]])
    survey = tt.Survey(sensors[:1], sensors[1:])
    surface = tt.read_topography(tmp_path / "dem.tif", near=survey, crs="EPSG:32632").numpy()
    assert elevation_of(surface, None, sensors) == pytest.approx(
        ground[[40, 60], [30, 70]], abs=0.01
    )
    with pytest.raises(tt.InputError, match="not a map in metres"):
        tt.read_topography(tmp_path / "dem.tif")
    with pytest.raises(tt.InputError, match="does not reach"):
        tt.read_topography(tmp_path / "dem.tif", near=survey, crs="EPSG:32633")
