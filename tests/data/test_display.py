"""Each type's summary in a notebook, and its plot."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from surveys import crosshole, gathers_for, gradient_times, noisy_picks, seeded

import torchtomo as tt
from torchtomo.data.corrections import with_corrections
from torchtomo.io.records.load import write_records

SURVEY = crosshole(8)
TIME = gradient_times(SURVEY)
GATHERS, PICKS = gathers_for(SURVEY, TIME, shots=8, samples=400), noisy_picks(SURVEY, TIME, 3e-5)


def test_summaries_give_the_figures_and_keep_text_as_text():
    accepted = torch.arange(len(PICKS)) >= 3
    picks = replace(
        PICKS, accepted=accepted, columns={"reason": ["<i>wet" * (not kept) for kept in accepted]}
    )
    tomogram = tt.invert(picks, tt.InvertOptions(cell_size=3.0, iterations=3))
    assert "61 usable of 64" in picks._repr_html_()
    assert f"{picks.time[3:].min():.4g} to {picks.time[3:].max():.4g} s" in picks._repr_html_()
    assert "3 (4.7%) were rejected" in tomogram._repr_html_()
    for shown in (picks, tomogram):
        assert "&lt;i&gt;wet" in shown._repr_html_()
        assert "<i>" not in shown._repr_html_()


def test_a_gather_is_drawn_with_its_own_picks_only():
    order = torch.randperm(len(PICKS), generator=seeded(0))
    figure = GATHERS[2].plot(PICKS[order[order != 19]])
    trace, time = figure.axes[0].containers[0][0].get_data()
    assert list(trace) == [0, 1, 2, 4, 5, 6, 7]
    assert np.allclose(time.astype(float), 1e3 * PICKS.time[16:24].numpy()[trace.astype(int)])
    assert pyplot.gcf() is figure


@pytest.mark.parametrize("picks", [None, PICKS[:0], PICKS[:8]])
def test_a_gather_without_picks_is_drawn_whole(picks):
    axes = GATHERS[2].plot(picks).axes[0]
    assert not axes.containers
    assert axes.get_ylim()[0] == pytest.approx(1e3 * GATHERS[2].end)


def test_an_image_inherits_the_topography_of_its_records(tmp_path):
    write_records(GATHERS, tmp_path / "shots.sgy")
    (tmp_path / "ground.csv").write_text("x,z\n-5,1\n25,1\n")
    records = tt.read_records(
        tmp_path / "shots.sgy", tt.ReadOptions(topography=tmp_path / "ground.csv")
    )
    found = tt.image(
        records, tt.ImageOptions(method="plain"), inversion=tt.InvertOptions(cell_size=3.0)
    )
    assert (found.tomogram.grid.surface == 1).all()


def test_corrections_from_another_place_are_used_with_a_warning():
    picks = PICKS.with_columns(file=["a.sgy"] * len(PICKS), trace=torch.arange(len(PICKS)))
    far = tt.Survey(picks.survey.sources[:2] + 100, picks.survey.receivers[:2] + 100)
    with pytest.warns(
        tt.DataWarning, match="2 corrections were made for traces at other positions"
    ) as caught:
        corrected = with_corrections(
            picks, replace(picks[:2], survey=far, time=torch.tensor([1.0, 2.0]))
        )
    assert corrected.time[:2].tolist() == [1, 2]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("width", "depth", "panels"), [(0, 20, 1), (0, 90, 1), (80, 12, 5), (20, 60, 3)]
)
def test_maps_are_at_their_stated_aspect_and_do_not_overlap(width, depth, panels):
    grid = tt.Grid.spanning(x=(0, 40), y=(0, width) if width else None, z=(-depth, 0), spacing=2.0)
    maps = {
        name: 1000 + torch.rand(grid.shape, generator=seeded(0))
        for name in ("velocity", "coverage")
    }
    tomogram = tt.invert(PICKS, tt.InvertOptions(cell_size=4.0, iterations=1))
    maps |= dict.fromkeys(("velocity_std", "quality", "residual"), maps["velocity"])
    tomogram = replace(tomogram, grid=grid, extras={"constraint": maps["velocity"]}, **maps)
    figure = tomogram.plot("velocity", "coverage", "residual")
    figure.canvas.draw()
    boxes = [axes.bbox for axes in figure.axes]
    assert len(boxes) == 3 * (panels + 1)
    assert all(box.count_overlaps(boxes) == 1 and figure.bbox.containsx(box.x1) for box in boxes)
    for axes in (axes for axes in figure.axes if axes.images):
        across, up = np.diff(axes.transData.transform([(0, 0), (1, 1)]), axis=0)[0]
        stated = re.findall(
            r"exaggeration (\d+)×", " ".join(text.get_text() for text in axes.texts)
        )
        assert up == pytest.approx(across * (int(stated[0]) if stated else 1))
