"""A small run of every method, for the tests that hold all of them to one rule."""

from dataclasses import replace
from functools import cache

import torch
from surveys import (
    crosshole,
    gathers_for,
    gradient_times,
    noisy_picks,
    points,
    seeded,
    spaced,
    surface_line,
)

import torchtomo as tt

HOLES, LINE = crosshole(8), surface_line(4, 10)
TIME = gradient_times(HOLES)
GATHERS = gathers_for(HOLES, TIME, shots=8, samples=400)
LATER = gathers_for(HOLES, 1.01 * TIME, shots=8, samples=400, seed=1)
PICKS, SURFACE_PICKS = (
    noisy_picks(HOLES, TIME, 3e-5),
    noisy_picks(LINE, gradient_times(LINE, 600, 50), 1e-4),
)
# Isotropic ground has no dip to compare, so these rays are fastest 0.3 rad from the horizontal.
RISE = (HOLES.receivers - HOLES.sources)[:, 2] / HOLES.offset
TILTED = noisy_picks(HOLES, TIME * (1 + 0.1 * (RISE.asin() - 0.3).sin() ** 2), 3e-5)
# The share of each straight ray that lies below z = -17 m is a third slower.
BELOW = (-17 - torch.lerp(HOLES.sources, HOLES.receivers, spaced(0, 1, 50)[:, None, None]))[..., 2]
BANDED = noisy_picks(HOLES, TIME * (1 + 0.5 * (BELOW > 0).double().mean(0)), 3e-5)
LOG = tt.KnownVelocities(points(0, spaced(-2, -9, 4)), torch.full((4,), 1600.0))
AREA = points(
    *(axis.flatten() for axis in torch.meshgrid(*[spaced(-9, 9, 7)] * 2, indexing="ij")), 0
)
AREAL = tt.Survey.all_pairs(points([0.0], 0, -9), AREA)
AREAL_GATHERS, AREAL_PICKS = (
    gathers_for(AREAL, AREAL.offset / 1500, shots=1),
    noisy_picks(AREAL, AREAL.offset / 1500, 1e-5),
)


def quick(**options):
    return tt.InvertOptions(cell_size=3.0, iterations=2, **options)


def columns(tomogram):
    depths = tt.profile(tomogram, velocity=700).depth_to_velocity["depth"]
    return torch.cat([depths, tt.statics(tomogram).table["total_static_s"]])


ALGORITHMS = {
    "pick": lambda: (
        tt.pick(GATHERS, tt.PickOptions(band=(50, 4000), notch=[50], moveout=True)).time
    ),
    "run": lambda: tt.run(GATHERS, inversion=quick()).velocity_std,
    "gauss-newton": lambda: (
        tt.invert(PICKS, quick(blocky=True, checkerboard=True, known=LOG)).velocity
    ),
    "refraction": lambda: tt.invert(SURFACE_PICKS, quick()).velocity,
    "anisotropy": lambda: (
        tt.invert(TILTED, quick(medium="tti", hole_error=0.1, known=LOG, rivals=False)).dip
    ),
    "bodies": lambda: tt.invert(BANDED, quick()).maps["weak_chance"].nanmean()[None],
    "timelapse": lambda: tt.timelapse([GATHERS, LATER], inversion=quick()).maps["change_1"] + 1,
    "attenuation": lambda: tt.attenuation(GATHERS, inversion=quick(rivals=False)).maps[
        "inverse_q_std"
    ],
    "moduli": lambda: tt.moduli(PICKS, tt.Picks(HOLES, 2 * TIME), quick(), density=2e3).maps["vs"],
    "columns": lambda: columns(tt.invert(SURFACE_PICKS, quick(rays="straight"))),
    "shear": lambda: tt.pick([GATHERS[0], replace(GATHERS[0], traces=-GATHERS[0].traces)]).time,
    "3-D": lambda: tt.invert(AREAL_PICKS, quick(rays="straight")).velocity,
    "sirt": lambda: tt.invert(SURFACE_PICKS, quick(method="sirt", time_shift=True)).velocity,
    "moveout": lambda: tt.events_to_picks(tt.find_events(AREAL_GATHERS)).time,
    "sorted moveout": lambda: (
        tt.find_events(AREAL_GATHERS, tt.MoveoutOptions(model="sorted"))[0].events[0].source
    ),
    "phases": lambda: tt.classify_phases(SURFACE_PICKS, tt.PhaseOptions(layers=1)).velocities,
    "layers": lambda: tt.invert(SURFACE_PICKS, quick(layers=1)).layers.top_std,
    "relief": lambda: (
        tt.classify_phases(SURFACE_PICKS, tt.PhaseOptions(layers=1, relief=True)).thickness_errors
    ),
    "image": lambda: (
        tt.image(GATHERS, tt.ImageOptions(probability="envelope"), inversion=quick()).volume.density
    ),
    "iterated image": lambda: (
        tt.image(PICKS, tt.ImageOptions(method="iterated"), inversion=quick()).tomogram.velocity
    ),
    "synthetics": lambda: tt.synthetic_survey("crosshole", seeded(0)).records(seeded(1))[0].traces,
    "examples": lambda: tt.SyntheticGathers(1)[0].onset,
    "fine-tuning": lambda: next(
        tt.fine_tune(GATHERS[:2], PICKS, steps=3).picker.network.parameters()
    ),
}


@cache
def usual_result(name):
    return ALGORITHMS[name]().detach()


def assert_close_to_the_usual(result, name):
    usual = usual_result(name)
    scale = float(usual.nan_to_num().abs().max())
    assert scale > 0
    torch.testing.assert_close(result, usual, rtol=5e-3, atol=1e-3 * scale, equal_nan=True)
