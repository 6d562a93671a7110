"""Other programs' readers find our numbers in the exports."""

import struct
from dataclasses import replace

import dxfgrabber
import numpy as np
import obspy
import pytest
import rasterio
import torch
from known_results import true_velocity

import torchtomo as tt
from torchtomo.io.records.formats.segy import write_segy
from torchtomo.tomogram.layers import Layers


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


def binary_header(path):
    """Data and auxiliary traces an ensemble, the format, the revision and the fixed-length flag."""
    head = path.read_bytes()[:3600]
    return [struct.unpack_from(">h", head, byte - 1)[0] for byte in (3213, 3215, 3225, 3501, 3503)]


def test_segy_files_declare_their_ensembles_and_a_revision_that_has_ieee_floats(volume, tmp_path):
    tt.export(volume, tmp_path / "model.sgy")
    assert binary_header(tmp_path / "model.sgy") == [1, 0, 5, 0x0100, 1]
    # More traces than a field of two bytes can count.
    record = np.arange(40_000) // 50
    write_segy(tmp_path / "shots.sgy", np.ones((40_000, 2)), 1e-3, 0, np.ones((40_000, 6)), record)
    assert binary_header(tmp_path / "shots.sgy") == [50, 0, 5, 0x0100, 1]
