"""Surveys that rays cross, grounds with zones in them, and their picks from eikonalfm."""

from typing import NamedTuple

import numpy as np
import torch
from solvers import marched_times

import torchtomo as tt


class Layout(NamedTuple):
    survey: tt.Survey
    low: np.ndarray  # of the two coordinates of its plane
    high: np.ndarray
    is_map: bool = False

    @property
    def width(self):
        return float(self.high[0] - self.low[0])


def _hole(x, depths):
    return np.column_stack([x + 0 * depths, -depths])


def fan(width=12.0, levels=20):
    depths = 1.0 + np.arange(levels)
    survey = tt.Survey.all_pairs(_hole(0, depths), _hole(width, depths))
    return Layout(survey, np.array([0, -depths[-1]]), np.array([width, -1]))


def level_by_level(width=1.2, levels=60, step=0.1):
    depths = 1.0 + step * np.arange(levels)
    survey = tt.Survey(_hole(0, depths), _hole(width, depths))
    return Layout(survey, np.array([0, -depths[-1]]), np.array([width, -1]))


def ring(radius=0.5, count=14):
    angle = 2 * np.pi * np.arange(count) / count
    sensors = radius * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    first, second = np.triu_indices(count, 1)
    survey = tt.Survey(sensors[first], sensors[second])
    return Layout(survey, np.full(2, -radius), np.full(2, radius), is_map=True)


def outline(centre, half_sides, *, tilt=0.0, is_box=False):
    """A function that says whether points are inside."""

    def is_inside(x, z):
        turned = ((x - centre[0]) + 1j * (z - centre[1])) * np.exp(-1j * np.radians(tilt))
        along, across = abs(turned.real) / half_sides[0], abs(turned.imag) / half_sides[1]
        return (np.maximum(along, across) if is_box else np.hypot(along, across)) < 1

    return is_inside


def with_zone(ground, is_inside, contrast):
    return lambda x, z: ground(x, z) * (1 + contrast * is_inside(x, z))


def uniform(x, z):
    return 3000.0 + 0 * x


def picks_through(layout, velocity, random, *, noise=0.005, wild=0.0):
    """With no stated errors. `noise` is a share of the median time, and `wild` one of the picks."""
    spacing = layout.width / 100
    axes = (0, 1) if layout.is_map else (0, 2)
    time = marched_times(layout.survey, velocity, axes=axes, spacing=spacing, margin=10 * spacing)
    time = random.normal(time.numpy(), noise * float(time.median()))
    is_wild = random.random(len(time)) < wild
    time *= 1 + is_wild * random.choice([-1, 1], len(time)) * random.uniform(0.1, 0.4, len(time))
    return tt.Picks(layout.survey, torch.from_numpy(time))


def band_between_levels():
    """Five of 40 levels cross a band that is 40 % slow, from z = -3.25 to -2.75 m."""
    ground = with_zone(uniform, outline((0.6, -3), (5, 0.25), is_box=True), -0.4)
    return picks_through(level_by_level(levels=40), ground, np.random.default_rng(0))
