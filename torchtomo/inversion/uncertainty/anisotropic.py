"""The maps of an anisotropic model, its mean ellipse, and how far each can be trusted."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtomo.errors import warn
from torchtomo.inversion.keys import ARRIVALS, GROUND, MEDIUM
from torchtomo.inversion.solver.fit import Fit
from torchtomo.inversion.solver.linearised import Linearised
from torchtomo.inversion.uncertainty.smooth import (
    sampled_stds,
    smooth_deviations,
    step_response,
    total_coverage,
    uncertainty_maps,
)
from torchtomo.traveltime.ellipse import dip_of, ratio_of, with_tilt

# Anellipticity is reported from this many standard errors on, and only above the share that a
# grid's own errors can reach.
SIGNIFICANT_ERRORS, GRID_ANELLIPTICITY = 3, 0.007
# Shales have about this much. Rays with a narrow range of angles can suggest far more.
USUAL_ANELLIPTICITY = 0.02


class _Sampled(NamedTuple):
    """Standard deviations from the posterior's samples."""

    of_slowness: Tensor  # (2, nodes): of its logarithm, under the prior and then the posterior
    of_quantities: Tensor  # (4, places): of the `_quantities`, under the posterior


class AnisotropicAppraisal:
    """Of a fit that has the block `MEDIUM`.

    Its places are the nodes and then one more, which is their mean along the rays.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit.for_posterior()
        self.arrivals = fit.terms[ARRIVALS]
        coverage = total_coverage(fit)
        self._weight = coverage / coverage.sum()
        medium = fit.blocks[MEDIUM]
        self.elongation = self._at_places(medium.map(medium.values[None]))[0]

    def _at_places(self, values: Tensor) -> Tensor:
        """From (batch, nodes, parts) to (batch, places, parts)."""
        return torch.cat([values, (self._weight @ values)[:, None]], 1)

    def _quantities(self, vectors: Tensor) -> Tensor:
        """(batch, 4 × places), to first order and less a constant.

        They are the logarithms of the fast velocity, the slow one and their ratio, and the
        elongation across the present one.
        """
        maps = self.fit.maps(vectors)
        log_velocity = -self._at_places(maps[GROUND][..., None])[..., 0]
        level, tilt = with_tilt(self._at_places(maps[MEDIUM])).unbind(-1)
        doubled = 2 * dip_of(self.elongation).deg2rad()
        along = level * doubled.cos() + tilt * doubled.sin()
        across = tilt * doubled.cos() - level * doubled.sin()
        log_ratio = along / (1 + self.elongation.square().sum(-1)).sqrt()
        fast = log_velocity + log_ratio / 2
        slow = log_velocity - log_ratio / 2
        return torch.cat([fast, slow, log_ratio, across], -1)

    @cached_property
    def _sampled(self) -> _Sampled:
        of_slowness, (_, of_quantities) = sampled_stds(self.fit, self._quantities)
        return _Sampled(of_slowness, of_quantities.view(4, -1))

    @cached_property
    def _anelliptic_delays(self) -> Tensor:
        """Each pick's delay, s, if rays halfway between the axes took twice as long."""
        cosine, sine = self.arrivals.bearings.unbind(-1)
        if self.elongation.shape[-1] == 2:
            level, tilt = functional.normalize(self.elongation[-1], dim=0)
            cosine = cosine * level + sine * tilt
        return (1 - cosine**2) * self.arrivals.data.time

    @cached_property
    def anellipticity(self) -> float:
        """The share by which those rays are slower than the ellipse; zero unless that is clear."""
        linear = Linearised(self.fit)
        size, std = linear.regress(linear.as_rows(ARRIVALS, self._anelliptic_delays))
        believed = USUAL_ANELLIPTICITY**2 / (USUAL_ANELLIPTICITY**2 + std**2)
        size *= believed
        std *= believed**0.5
        return size if abs(size) > max(GRID_ANELLIPTICITY, SIGNIFICANT_ERRORS * std) else 0.0

    @cached_property
    def _stds(self) -> Tensor:
        """(5, places): of log velocity, and of the four `_quantities`."""
        grid = self.arrivals.grid
        at_nodes, of_the_mean = self._sampled.of_quantities.split([grid.size, 1], -1)
        at_nodes = smooth_deviations(torch.cat([self._sampled.of_slowness[1:], at_nodes]), grid)
        stds = torch.cat([at_nodes, functional.pad(of_the_mean, (0, 0, 1, 0))], -1)
        if not self.anellipticity:
            return stds
        # The ellipse has taken up most of the anellipticity, and is biased by that.
        both = step_response(self.fit, self.anellipticity * self._anelliptic_delays)
        fast, slow, _, _ = bias = self._quantities(both).diff(dim=0).view(4, -1)
        return stds.hypot(torch.cat([(fast + slow)[None] / 2, bias]))

    @property
    def sampled_ratio_std(self) -> float:
        """Of the mean ellipse's log ratio, before any allowance for anellipticity."""
        _, _, of_log_ratio, _ = self._sampled.of_quantities
        return float(of_log_ratio[-1])

    def _ratio_and_dip(self) -> dict[str, Tensor]:
        """At the places."""
        *_, along, across = self._stds
        strength = self.elongation.norm(dim=-1)
        ratio = ratio_of(self.elongation)
        # A ratio cannot fall below one, so doubt about the direction makes a small one too large.
        excess = strength.hypot(across) - strength
        # Under a vertical axis the dip is wrong, by a right angle, only if the sign is.
        is_upright = self.elongation.shape[-1] == 1
        wrong_sign = torch.special.ndtr(-strength / along).nan_to_num(1 / 2)
        dip_std = 90 * wrong_sign.sqrt() if is_upright else across.atan2(strength).rad2deg() / 2
        return {
            "velocity_ratio": ratio,
            "velocity_ratio_std": ratio * along.hypot(excess),
            "fast_dip": dip_of(self.elongation),
            "fast_dip_std": dip_std,
        }

    def maps(self, velocity: Tensor) -> dict[str, Tensor]:
        """Each is (nodes,), and so is the mean `velocity`."""
        maps = {name: values[:-1] for name, values in self._ratio_and_dip().items()}
        of_mean, of_fast, of_slow, *_ = self._stds[:, :-1]
        fast = velocity * maps["velocity_ratio"].sqrt()
        slow = velocity / maps["velocity_ratio"].sqrt()
        return maps | {
            "constraint": uncertainty_maps(self.fit, self._sampled.of_slowness)["constraint"],
            "velocity_std": velocity * of_mean,
            "velocity_fast": fast,
            "velocity_fast_std": fast * of_fast,
            "velocity_slow": slow,
            "velocity_slow_std": slow * of_slow,
        }

    def summary(self) -> dict[str, Any]:
        """The mean ellipse along the rays."""
        ratio, ratio_std, dip, dip_std = (
            float(each[-1]) for each in self._ratio_and_dip().values()
        )
        return {"ratio": ratio, "ratio_std": ratio_std, "dip_deg": dip, "dip_std_deg": dip_std}

    def warn_if_not_elliptical(self) -> None:
        if self.anellipticity:
            sense = "slower" if self.anellipticity > 0 else "faster"
            warn(
                "velocity does not follow an ellipse: rays between its axes are "
                f"{abs(self.anellipticity):.1%} {sense}, so the deviations have been widened; "
                "trust the velocity along the rays more than the ratio, and check time zero"
            )
