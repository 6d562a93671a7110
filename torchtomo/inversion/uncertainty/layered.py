"""How far a layered model can be trusted, from samples of its posterior."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.inversion.grounds.frames import Frame
from torchtomo.inversion.grounds.layered import LAYERED, LAYERS
from torchtomo.inversion.grounds.smooth import DIVING_VARIATION
from torchtomo.inversion.solver.exact import Exact
from torchtomo.inversion.solver.fit import Fit
from torchtomo.numerics.interpolation import interpolate
from torchtomo.numerics.memory import halving_batches, memory_budget
from torchtomo.strata.hidden import hidden_layer
from torchtomo.strata.model import Strata
from torchtomo.strata.on_grid import in_cells, local_axes, ray_lengths
from torchtomo.tomogram.layers import Layers

SAMPLES = 192
BYTES_PER_VALUE = 48  # for each layer at each node, in each sample
# A head wave gives the time down through a layer, but only the layer's upper part gives a velocity.
# So its velocity and its thickness share an error of this size, which no first arrival can show.
UNSAMPLED_STD = 0.04
# Across a faint interface, a ray's vertical slowness counts as at least this share of its whole
# one.
LEAST_VERTICAL = 0.5
# A head wave samples a band below its refractor. A ray that strayed through the whole band would be
# late by this share of a pick's deviation.
BAND_DELAY = 0.25
# Rays dive only as deep as this quantile of the gradients would send them.
GENTLEST_QUANTILE = 0.025
# In sensor spacings from the end of a leg on the interface.
SAMPLED_WITHIN = 2


class LayeredAppraisal:
    """Of one fit."""

    def __init__(self, fit: Fit, frame: Frame) -> None:
        self.fit = fit
        self.frame = frame
        self.arrivals = fit.terms[LAYERED]
        self.strata = self.arrivals.traced.strata

    @cached_property
    def sees_through(self) -> bool:
        """Whether rays end within the layers, or are reflected from the base of every one."""
        layers = self.strata.layers
        reflections = self.arrivals.traced.phase.bincount(minlength=2 * layers - 1)[layers:]
        return self.frame.is_hole or bool((reflections > 0).all())

    @cached_property
    def samples(self) -> Strata:
        """A batch of models that the data allow."""
        fit = self.fit
        vectors = Exact(fit.for_posterior()).posterior_samples(SAMPLES)
        samples = LAYERS.strata(self.strata.x, fit.maps(vectors), slice(None))
        if self.sees_through:
            return samples
        factor = (UNSAMPLED_STD * fit.draw(stream=1).normal(SAMPLES, samples.layers, 1)).exp()
        factor[:, : self.frame.has_water] = 1
        thickness = samples.thickness * factor[:, :-1] + self._from_the_shared_error()
        depth = functional.pad(thickness.clamp(min=0).cumsum(1), (0, 0, 1, 0))
        return replace(
            samples, tops=samples.tops[:, :1] - depth, slowness=samples.slowness / factor
        )

    def _from_the_shared_error(self) -> Tensor | float:
        """Random errors of each layer's thickness, m.

        A head wave starts otherwise than the wave before it. If all its picks are late for that,
        the times are just those of a thicker layer.
        """
        shared = self.arrivals.data.shared_error
        if shared is None:
            return 0.0
        slowness = self.strata.slowness.median(-1, keepdim=True).values
        vertical = (slowness[:-1] ** 2 - slowness[1:] ** 2).sqrt().nan_to_num(torch.inf)
        vertical = vertical.maximum(LEAST_VERTICAL * slowness[:-1])
        error = shared.median() * self.fit.draw(stream=2).normal(SAMPLES, len(vertical), 1)
        error[:, : self.frame.has_water] = 0
        return error / (2 * vertical)

    @halving_batches
    def _mean_square_departures(self) -> Tensor:
        """(2, nz, nx): of each sample's velocities in each cell, and of its vertical time."""
        grid = self.frame.grid
        samples = self.samples
        slowest, fastest = self.arrivals.slowness_limits[::-1]
        size = BYTES_PER_VALUE * samples.layers * grid.size
        batch = max(int(memory_budget(samples.x.device) // size), 1)
        total = self.arrivals.slowness.new_zeros(2, *grid.shape)
        parts = (samples.tops, samples.slowness, samples.gradient)
        for some in zip(*(part.split(batch) for part in parts), strict=True):
            share, velocity = in_cells(Strata(samples.x, *some), grid)
            departure = velocity.clamp(1 / slowest, 1 / fastest) - 1 / self.arrivals.slowness
            total[0] += (share * departure**2).sum((0, 1))
            delay = grid.summed_down((share / velocity).sum(1) - self.arrivals.slowness)
            total[1] += delay.square().sum(0)
        return total / SAMPLES

    def _band(self) -> float:
        """How far below the deepest rays the waves still sample the ground, m."""
        height = self.frame.grid.spacing[0]
        traced = self.arrivals.traced
        along_the_deepest = traced.legs.layer == self.strata.layers - 1
        if self.frame.is_hole or not along_the_deepest.any():
            return height
        length = (traced.legs.end.x - traced.legs.start.x)[along_the_deepest].abs().median()
        delay = BAND_DELAY * self.arrivals.typical_std
        return max(float(delay * length / (2 * self.strata.slowness[-1].median())) ** 0.5, height)

    @cached_property
    def reach(self) -> Tensor:
        """(nz, nx): one down to the deepest rays, and fading to nothing in the band below them."""
        grid = self.frame.grid
        z, _ = local_axes(grid, self.strata.x)
        gentlest = self.samples.gradient.quantile(GENTLEST_QUANTILE, 0)
        rays = ray_lengths(self.arrivals.traced.legs, replace(self.strata, gradient=gentlest), grid)
        coverage = rays.transposed(torch.ones_like(self.arrivals.residual))
        deepest = torch.where(coverage.view(grid.shape) > 0, z[:, None], torch.inf).amin(0)
        # Rays need not cross every column of a sparse line.
        width = 2 * round(self.frame.site.spacing / grid.spacing[1]) + 1
        deepest = -functional.max_pool1d(-deepest[None], width, 1, width // 2)[0]
        return (1 - (deepest - z[:, None]) / self._band()).clamp(0, 1)

    def maps(self) -> dict[str, Tensor]:
        """`velocity_std`, `vertical_time_std` and `constraint`, each (nodes,)."""
        grid = self.frame.grid
        # Where no wave goes, nothing says that the layers go on.
        unseen = DIVING_VARIATION * (1 - self.reach) ** 2 / self.arrivals.slowness
        of_velocity, of_time = self._mean_square_departures()
        std = (of_velocity + unseen**2).sqrt()
        time_std = of_time.sqrt().hypot(grid.summed_down(unseen * self.arrivals.slowness**2))
        # The doubt about an interface's depth is drawn as a band, so it does not fade the cells.
        x = local_axes(grid, self.strata.x)[1]
        of_layers = interpolate(x, self.strata.x, self.samples.slowness.log().std(0))
        relative_std = (in_cells(self.strata, grid)[0] * of_layers[:, None]).sum(0)
        constraint = self.reach * (1 - relative_std / DIVING_VARIATION).clamp(min=0)
        maps = {"velocity_std": std, "vertical_time_std": time_std, "constraint": constraint}
        return {name: values.flatten() for name, values in maps.items()}

    def _sampled(self) -> Tensor:
        legs = self.arrivals.traced.legs
        strata = self.strata
        if self.frame.is_hole:
            return torch.ones_like(strata.tops, dtype=torch.bool)
        touched = torch.zeros_like(strata.tops)
        for end in (legs.start, legs.end):
            touched[end.level.clamp(min=0), end.node] = 1
        distance = (strata.x[:, None] - strata.x).abs()
        is_near = distance <= SAMPLED_WITHIN * self.frame.site.spacing
        return touched @ is_near.to(touched) > 0

    def layers(self) -> Layers:
        """In the user's coordinates."""
        bottom, start = self.frame.grid.origin
        strata = self.strata
        velocity = 1 / strata.slowness
        return Layers(
            x=strata.x.double() + start,
            top=strata.tops.double() + bottom,
            top_std=(self.samples.tops - strata.tops).square().mean(0).sqrt().double(),
            velocity=velocity.double(),
            velocity_std=(velocity * self.samples.slowness.log().std(0)).double(),
            gradient=strata.gradient.double(),
            sampled=self._sampled(),
        )

    def summary(self) -> dict[str, Any]:
        """Whether the first layer is water, and what could hide on the deepest interface."""
        strata = self.strata
        hidden = None
        if not self.sees_through and strata.layers > 1 + self.frame.has_water:
            at_base = strata.slowness_at_base
            slowness = torch.cat([(strata.slowness[:-1] + at_base) / 2, strata.slowness[-1:]])
            hidden = hidden_layer(slowness.median(-1).values, strata.thickness.median(-1).values)
        names = ("velocity_m_s", "thickness_m", "deepening_m")
        return {
            "water": self.frame.has_water,
            "flat": self.frame.is_hole,
            "hidden_layer": hidden and dict(zip(names, hidden, strict=True)),
        }
