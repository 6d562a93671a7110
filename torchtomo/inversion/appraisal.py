"""The maps that say how far a model can be trusted."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtomo.inversion.fit import Fit
from torchtomo.inversion.linearised import Linearised
from torchtomo.inversion.sirt import BackProjector
from torchtomo.numerics.blur import blurred

SAMPLES = 48
CHECKER_CONTRAST = 0.1
# No ground is known to 5 % beforehand. A fitted prior below that is itself a finding of the data.
LEAST_PRIOR_STD = 0.05


def ray_maps(fit: Fit) -> dict[str, Tensor]:
    """Coverage, and Mackens' maps of mean quality and of relative slowness residual."""
    projector, quality = BackProjector.of(fit.rays), fit.problem.data.quality
    ones = torch.ones_like(quality)
    correction = projector.correction(fit.residual, quality * fit.noise.trust(fit.residual))
    return {
        "coverage": fit.rays.transposed(ones),
        "quality": (
            projector.crossings.transposed(quality) / projector.crossings.transposed(ones)
        ).clamp(max=1),
        "residual": correction / fit.slowness.flatten(),
    }


def appraised(fit: Fit, rounds: int = 6) -> Fit:
    """For a model that another method made: the prior and the noise that its rays and the picks support."""
    problem = fit.problem
    reference = problem.slowness(torch.zeros_like(fit.vector)).flatten()
    # The times are linear in log slowness about this model, so take them back to the reference along that line.
    rays = fit.rays.with_values(
        fit.rays.values * (fit.slowness.flatten() / reference)[fit.rays.columns]
    )
    residual = fit.residual + rays(reference * (fit.slowness.flatten() / reference).log())
    vector, prior, noise, determined = torch.zeros_like(fit.vector), fit.prior, fit.noise, 0.0
    for _ in range(rounds):
        linear = Linearised(problem, vector, rays, noise.weight(fit.residual), residual)
        step = linear.solve(prior.deviation(vector)[None], fit.draw)
        prior, determined = (
            prior.refitted(step.change[0], step.resolution[0]),
            float(step.resolution.sum()),
        )
        noise = noise.refitted(fit.residual, determined)
    return replace(fit, rays=rays, prior=prior, noise=noise, determined=determined)


def _cautious(fit: Fit) -> Fit:
    """Stated errors count in full even where the picks scatter less, since picks can share an error."""
    if fit.problem.data.error is None or fit.problem.options.error_scale is not None:
        return fit
    return replace(fit, noise=replace(fit.noise, scale=max(fit.noise.scale, 1.0)))


def uncertainty_maps(fit: Fit, slowness: Tensor) -> dict[str, Tensor]:
    """`velocity_std` from the linearised posterior, and the share of the prior's deviation removed near the rays."""
    grid, fit = fit.problem.grid, _cautious(fit)
    variances = (
        torch.stack(
            fit.linearised.log_deviation(fit.prior.deviation(fit.vector), fit.draw, SAMPLES)
        )
        ** 2
    )
    ground = ~grid.air(slowness.device).view(1, -1)

    def local_mean(values: Tensor, widths: list[float]) -> Tensor:
        """Of (batch, nodes), over the ground alone."""
        sums = blurred(torch.cat([values * ground, ground]), grid, widths)
        return sums[:-1] / sums[-1].clamp(min=1e-6)

    # Neighbouring nodes lend each other samples.
    prior, posterior = local_mean(variances, [1.0] + [2.0] * (grid.ndim - 1)).sqrt()
    # Far from every ray, a small deviation only reflects the prior's smoothness.
    crossed = (fit.rays.transposed(torch.ones_like(fit.residual)) > 0).to(slowness.dtype)
    widths = [max(n / 30, 1.5) for n in grid.shape]
    nearness = (2.5 * local_mean(crossed[None], widths)[0]).clamp(max=1)
    removed = (1 - posterior / prior.clamp(min=LEAST_PRIOR_STD)).clamp(0, 1)
    constraint = local_mean(removed[None], widths)[0] * nearness
    return {"velocity_std": posterior / slowness.flatten(), "constraint": constraint}


def checkerboard(fit: Fit) -> dict[str, Tensor]:
    """A pattern of ±10 % in velocity, and what these rays, errors and regularisation recover of it."""
    problem, grid, draw = fit.problem, fit.problem.grid, fit.draw
    width = max(grid.lengths[1:]) / 6
    sizes = [min(width, grid.lengths[0] / 4)] + [width] * (grid.ndim - 1)
    places = [grid.depth(draw.device)] + [c - c.min() for c in grid.nodes(draw.device)[1:]]
    waves = torch.stack(
        [torch.sin(torch.pi * place / size) for place, size in zip(places, sizes, strict=True)]
    )
    pattern = (CHECKER_CONTRAST * torch.tanh(3 * waves).prod(0)).flatten().to(fit.vector)
    reference = problem.slowness(fit.vector).flatten()
    times = fit.rays(-pattern * reference) + fit.noise.deviation * draw.normal(len(fit.residual))
    linear, deviation = fit.linearised, fit.prior.deviation(fit.vector)
    # Two steps that differ only by the pattern's times.
    steps = [
        replace(linear, residual=t).solve(deviation[None], draw, probes=0).change[0]
        for t in (0 * times, times)
    ]
    models = problem.model.log_slowness(problem.split(fit.vector + torch.stack(steps)).model)
    return {"checkerboard": pattern, "checkerboard_recovered": models[0] - models[1]}
