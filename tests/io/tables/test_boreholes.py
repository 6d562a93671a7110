"""Boreholes from tables and from AGS4."""

import numpy as np
import pytest

import torchtomo as tt
from torchtomo.io.tables.ags import is_rock

LOGS = {
    "007": [(0, 2, "MADE GROUND: sandstone rubble", 102), (2, 2.01, "Weak grey MUDSTONE.", 801)],
    "boulder": [(0, 1, "Firm CLAY", 201), (1, 1.4, "GRANITE", 810), (1.4, 6, "Stiff CLAY", 201)],
    "seam": [(0, 3, "GRAVEL", 501), (3, 9, "Weak CHALK", 805), (9, 10, "Soft CLAY", 201)],
}


def ags(path, unit="m"):
    rows = [["GROUP", "LOCA"], ["HEADING", "LOCA_ID", "LOCA_NATE", "LOCA_NATN", "LOCA_GL"]]
    rows += [["DATA", name, 10 * k, 5, "Null"] for k, name in enumerate(LOGS)]
    rows += [[], ["GROUP", "GEOL"]]
    rows += [["HEADING", "LOCA_ID", "GEOL_TOP", "GEOL_BASE", "GEOL_DESC", "GEOL_LEG"]]
    rows += [["UNIT", "", unit, unit, "", ""]]
    rows += [["DATA", name, *each] for name, log in LOGS.items() for each in reversed(log)]
    path.write_text("\r\n".join(",".join(f'"{cell}"' for cell in row) for row in rows))
    return path


@pytest.mark.parametrize(
    ("description", "code", "expected"),
    [
        ("Red weakly cemented sandy mudstone", "", True),
        ("Gravel with sandstone fragments", "803", False),
        ("Firm brown shaly CLAY.", "817", False),
        ("Strong SANDSTONE with bands of CLAY", "201", True),
        ("Weak MUDSTONE recovered as clayey gravel", "", True),
        ("SANDSTONE COBBLES", "803", False),
        ("Obstruction (Boulder).", "730", False),
        ("Millstone Grit", "", True),
        ("Hard drilling", "803", True),
    ],
)
def test_rock_is_told_by_its_principal_name(description, code, expected):
    assert is_rock(description, code) is expected


def test_ags_gives_the_first_rock_that_is_proved_and_can_be_overruled(tmp_path):
    holes = tt.read_boreholes(ags(tmp_path / "site.ags"))
    assert holes.names == tuple(LOGS)
    np.testing.assert_array_equal(holes.depth_to_rock, [2, np.nan, 3])
    assert holes.final_depth.tolist() == [2.01, 6, 10]
    assert holes.stratum == ("Weak grey MUDSTONE.", "", "Weak CHALK")
    overruled = tt.read_boreholes(tmp_path / "site.ags", rock_stratum="stiff clay, 801")
    np.testing.assert_array_equal(overruled.depth_to_rock, [2, 1.4, np.nan])
    assert tt.read_boreholes(ags(tmp_path / "feet.ags", "ft")).depth_to_rock[0] == 2 * 0.3048
    with pytest.raises(tt.InputError, match="no hole ends in"):
        tt.read_boreholes(tmp_path / "site.ags", rock_stratum="basalt")


def test_a_table_keeps_its_names_and_converts_its_units(tmp_path):
    path = tmp_path / "holes.csv"
    path.write_text(
        "Name;x;depth_to_rock (ft);final_depth;error_cm\n007;12,5;10;;20\n1,50;30;;8;\n"
    )
    holes = tt.read_boreholes(path)
    assert (holes.names, holes.positions.tolist()) == (("007", "1,50"), [[12.5], [30]])
    np.testing.assert_allclose(holes.depth_to_rock, [3.048, np.nan])
    np.testing.assert_allclose(holes.error, [0.2, np.nan])
