"""Tables as people save them read to the same picks, or are refused with their cause."""

import csv
import warnings

import openpyxl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt

CLEAN = (
    "source_x,source_z,receiver_x,receiver_z,time_s\n0,-1.5,1200.25,2,0.0125\n0,-1.5,4,2.5,0.03\n"
)
WANTED = [[0, 0, -1.5, 1200.25, 0, 2, 0.0125], [0, 0, -1.5, 4, 0, 2.5, 0.03]]
SGT = "3 # points\n#x y\n0 -1.5\n1200.25 2\n4 2.5\n2 # picks\n#s g t\n1 2 0.0125\n1 3 0.03\n"
VS = (
    "1996 0 3.0\n0 2 4.0\n-2.0 2 0.0\n0.0 5.5 1\n4.0 12.0 1\n9.0 1 0.0\n4.0 7.25 1\n0 0\n 0\n 0 0\n"
)
TX = "".join(
    f"{x:10.3f}{t:10.3f}{e:10.3f}{code:10d}\n"
    for x, t, e, code in [
        (5, 1, 0, 0),
        (21.5, 2.9, 0.025, 1),
        (90, -1, 0, 0),
        (40, 9, 0.05, 3),
        (0, 0, 0, -1),
    ]
)


@pytest.fixture
def read(tmp_path):
    def rows(text, encoding="utf-8", **options):
        (path := tmp_path / "picks.txt").write_bytes(text.encode(encoding))
        picks = tt.read_picks(path, **options)
        return torch.cat(
            [picks.survey.sources, picks.survey.receivers, picks.time[:, None]], -1
        ).numpy()

    return rows


def wanted():
    return pytest.approx(torch.tensor(WANTED, dtype=torch.float64).numpy())


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(read, encoding, ending):
    assert read(("Profil Königssee\n\n" + CLEAN).replace("\n", ending), encoding) == wanted()


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.upper(),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200.25", '"1,200.25"'),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("\n", ",\n,,,,\n"),
        'sep=,\n"Line 1, time (s)\n' + CLEAN,
        "# " + CLEAN,
        "note,t (ms),Receiver Z,Receiver X "
        "[m],source_depth,SourceX\nok,12.5,2,1200.25,1.5,0\n,30,2.5,4,1.5,0\n",
        "sx sz rx rz t (us)\n0 -1.5 1200.25 2 12500\n0 -1.5 4 2.5 30000\n",
        "sx,sz,rx,rz,time\nm,m,km,cm,ms\n0,-1.5,1.20025,200,12.5\n0,-1.5,0.004,250,30\n",
        CLEAN.replace("source_z", "source_depth_ft").replace("-1.5", str(1.5 / 0.3048)),
        "sx,sz,rx,rz,time\n-,-,-,-,s\n" + CLEAN.partition("\n")[2],
        "id,sx,sz,rx,rz,time_s\n[-],(m),m,m,m,sec\n"
        "a,0,-1.5,1200.25,2,0.0125\nb,0,-1.5,4,2.5,0.03\n",
        SGT,
        "Line 1, by the river\n" + SGT,
        SGT.replace(
            "#x y\n0 -1.5\n1200.25 2\n4 2.5", "# x/mm y/mm\n0 -1500\n1200250 2000\n4000 2500"
        ),
        SGT.replace(
            "#x y\n0 -1.5\n1200.25 2\n4 2.5", "# x[km] z (cm)\n0 -150\n1.20025 200\n0.004 250"
        ),
        SGT.replace("#s g t\n1 2 0.0125\n1 3 0.03", "#s g t/ms\n1 2 12.5\n1 3 30"),
        SGT.replace("x y", "x z") + "0\n",
        SGT.replace(
            "#s g t\n1 2 0.0125\n1 3 0.03",
            "# t valid g s err\n0.0125 1 2 1 0.001\n0.03 1 3 1 0.001",
        ),
    ],
)
def test_layouts_numbers_and_units(read, text):
    assert read(text) == wanted()


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes only"])
    sheet = book.create_sheet()
    for row in (
        ["Line 1"],
        [],
        CLEAN.split("\n")[0].split(","),
        [0, -1.5, 1200.25, 2, 0.0125],
        [0, -1.5, 4, 2.5, None],
    ):
        sheet.append(row)
    book.save(tmp_path / "picks.xlsx")
    picks = tt.read_picks(tmp_path / "picks.xlsx")
    assert (picks.survey.receivers[0].tolist(), picks.usable.tolist()) == (
        [1200.25, 0, 2],
        [True, False],
    )


def test_the_time_unit_option_serves_files_that_name_none(read):
    for text in (CLEAN.replace("time_s", "time"), SGT):
        assert (
            read(text.replace("0.0125", "12.5").replace("0.03", "30"), time_unit="ms") == wanted()
        )


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (CLEAN.replace("time_s", "time"), {}, "`time_unit`"),
        (CLEAN, {"time_unit": "ms"}, "contradicts"),
        (CLEAN.replace("source_x", "source_x (yd)"), {}, "unit of column"),
        (CLEAN.replace("source_z", "height"), {}, "no column source_z"),
        (CLEAN.replace("0.03", "0.o3"), {}, "line 3, column time_s"),
        (CLEAN.replace("0.03", "inf"), {}, "line 3, column time_s"),
        (CLEAN.replace(",2.5", ","), {}, "line 3, column receiver_z: the value is missing"),
        (CLEAN.replace("0.03", "0,03"), {}, "line 3: 6 cells under 5"),
        (CLEAN[:-10], {}, "line 3: 3 cells"),
        ("sx;sz;rx;rz;t_ms\n0;0;1,200;0;12\n", {}, "thousands separator"),
        ("sx,sz,rx,rz,t_ms,time_us\n0,0,1,0,1,2\n", {}, "both give time"),
        ("1,2,3,4,5\n", {}, "no row of known column names.*`columns="),
        ("sx,sz,rx,rz,time_s\nm,m,m,m,ms\n0,0,1,0,2\n", {}, "two units"),
        (SGT.replace("#x y", "#x/yd y/yd"), {}, "unit of column"),
        ("1 0 0 5 0 2.5\n", {"columns": "sx,sz,rx,rz,t_ms"}, "no row with the 5 values"),
        ("0 0 5 0\n0 0 6 0 3.5\n", {"columns": "sx,sz,rx,rz,t_ms"}, "line 1: 4 cells"),
        (SGT.replace("1 3 0.03", "0 3 0.03"), {}, "count from 1"),
        (SGT.replace("2 # picks", "3"), {}, "3 picks declared, 2 found"),
        (SGT.replace("2 # picks", "1"), {}, "more picks"),
        (VS.replace("0 2 4.0", "0 3 4.0"), {}, "three values"),
        (TX[:-41], {}, "closing line"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, text, options, cause):
    with pytest.raises(tt.InputError, match=rf"picks\.txt.*{cause}"):
        read(text, **options)


def test_a_section_padded_with_zeros_is_read_as_one_and_aloud(read):
    with pytest.warns(tt.DataWarning, match="y was read as elevation"):
        assert (
            read("3\n# x y z\n0 -1.5 0\n1200.25 2 0\n4 2.5 0\n" + SGT[SGT.index("2 # picks") :])
            == wanted()
        )


@pytest.mark.parametrize("name", ["err", "std", "error", "err/ms"])
def test_each_name_for_the_error_in_an_sgt(tmp_path, name):
    error = 1 if "ms" in name else 0.001
    (path := tmp_path / "a.sgt").write_text(
        SGT[: SGT.index("#s")] + f"#s g t {name}\n1 2 0.01 {error}\n1 3 0.03 {error}"
    )
    assert tt.read_picks(path).error.tolist() == pytest.approx([0.001, 0.001])


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (
            "Panel 2\nshot in 1998, "
            "24 levels\n1 0 0 1.5 1200.25 0 -2 12.5\n2 0 0 1.5 4 0 -2.5 30\n",
            "-,sx,sy,source_depth,rx,ry,receiver_depth,t_ms",
        ),
        (
            "A1;0;-1,5;1200,25;2;0,0125\nA2;0;-1,5;4;2,5;0,03\n",
            ["ray", "sx", "sz", "rx", "rz", "time_s"],
        ),
        ("a,b,c,d,e\n" + CLEAN.partition("\n")[2], "sx, sz, rx, rz, time (s)"),
    ],
)
def test_the_user_can_name_the_columns(read, text, columns):
    assert read(text, columns=columns) == wanted()


def test_reflexw(tmp_path):
    (tom := tmp_path / "a.TOM").write_text("12.50\t0\t0.00\t0.00\t-1.50\t1200.25\t0.00\t-2.00\n")
    picks = tt.read_picks(tom)
    assert (picks.survey.sources.tolist(), picks.survey.receivers.tolist()) == (
        [[0, 0, -1.5]],
        [[1200.25, 0, -2]],
    )
    assert (float(picks.time), float(tt.read_picks(tom, time_unit="ns").time)) == pytest.approx(
        (0.0125, 1.25e-8)
    )
    tom.write_text("12.5 0 0 1.5 14 2\n")
    with pytest.warns(tt.DataWarning, match="often keeps depth"):
        assert tt.read_picks(tom).survey.receivers.tolist() == [[14, 0, 2]]

    (pck := tmp_path / "a.PCK").write_text(
        "  0.000\t  9.500\t  -1.500\t  0.000\t  0.000\t  6.000\t  0.000\n"
    )
    picks = tt.read_picks(pck)
    assert (picks.survey.sources.tolist(), picks.survey.receivers.tolist()) == (
        [[-1.5, 0, 0]],
        [[6, 0, 0]],
    )
    assert float(picks.time) == pytest.approx(0.0095)
    pck.write_text("0 9.5 -1.5 0 4 6 0\n")
    with pytest.raises(tt.InputError, match="`columns`"):
        tt.read_picks(pck)


@pytest.mark.parametrize("text", [VS, TX])
def test_titles_and_quotes_do_not_hide_a_format(read, text):
    quoted_values = "\n".join(
        " ".join(f'"{word}"' for word in line.split()) for line in text.splitlines()
    )
    quoted_lines = "\n".join(f'"{line}"' for line in text.splitlines())
    for variant in ("Line 3 picks\n\n" + text, quoted_values, quoted_lines):
        assert read(variant).tolist() == read(text).tolist()


def test_a_row_of_totals_is_not_a_pick(read):
    text = "".join(
        f"{label},{row}\n"
        for label, row in zip(
            ["id", "a", "b", "Total"], [*CLEAN.split(), "0,-3,1204.25,4.5,0.0425"], strict=True
        )
    )
    with pytest.warns(tt.DataWarning, match="line 4.*summary"):
        assert read(text) == wanted()


@pytest.mark.parametrize("first", ["nan", "#DIV/0!", "1o.5"])
def test_a_spoiled_first_row_is_not_taken_for_a_title(tmp_path, first):
    (path := tmp_path / "ground.txt").write_text("Line 1\n0 100\n5 101\n")
    assert tt.read_topography(path).tolist() == [[0, 100], [5, 101]]
    path.write_text(f"{first} 99\n0 100\n5 101\n")
    with pytest.raises(tt.InputError, match="line 1"):
        tt.read_topography(path)


def test_seisimager_and_rayinvr(read):
    assert read(VS)[:, [0, 3, 6]].ravel() == pytest.approx(
        [-2, 0, 0.0055, -2, 4, 0.012, 9, 4, 0.00725]
    )
    assert read(TX)[:, [0, 3, 6]].ravel() == pytest.approx([5000, 21500, 2.9, 90000, 40000, 9])


@pytest.mark.parametrize("name", ["out.csv", "out.sgt"])
@pytest.mark.parametrize("y", [[0.0, 0.0, 0.0], [5712345.678, 5712350.125, 5712340.5]])
def test_written_picks_read_back_whole(tmp_path, name, y):
    ends = [[412345.678, y[0], 3.25 * (not y[0])], [412350.5, y[1], 0], [412351.5, y[2], 0]]
    ends = torch.tensor(ends, dtype=torch.float64)
    times = torch.tensor([3.99667e-8, 0.25, 0.5], dtype=torch.float64)
    tt.write_picks(tt.Picks(tt.Survey(ends, ends.roll(1, 0)), times, times / 10), tmp_path / name)
    back = tt.read_picks(tmp_path / name)
    assert torch.equal(back.survey.sources, ends)
    assert torch.allclose(torch.stack([back.time, 10 * back.error]), times, rtol=1e-12, atol=0)


def test_text_cannot_become_a_formula_and_survives_the_round_trip(tmp_path):
    names = ["=SUM(A1).sgy", "@a,b", "-x", '+"q"', "-1.5"]
    picks = tt.Picks(
        tt.Survey(torch.zeros(5, 2), torch.ones(5, 2)), torch.ones(5), columns={"file": names}
    )
    tt.write_picks(picks, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        assert [row["file"][0] for row in csv.DictReader(file)] == list("''''-")
    assert tt.read_picks(tmp_path / "out.csv").columns["file"] == names


@pytest.mark.parametrize("text", [CLEAN, SGT, VS, TX])
@given(
    changes=st.lists(
        st.tuples(st.floats(0, 1), st.text('0123456789.,;-e #"\n\t\0xµ', max_size=3)), max_size=4
    )
)
def test_corruption_gives_a_reading_or_a_message(read, text, changes):
    for place, replacement in changes:
        at = int(place * len(text))
        text = text[:at] + replacement + text[at + 1 :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.DataWarning)
        try:
            assert torch.from_numpy(read(text))[:, :6].isfinite().all()
        except tt.InputError as error:
            assert "picks.txt" in str(error)
