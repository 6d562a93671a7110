"""SIRT weighted by signal quality, after Mackens et al.

Their equation 1 corrects the slowness of cell n by the rays k that cross it:

    Δs_n = Σ_k (QF_k Δt_k r_nk / Σ_m r_mk²) / Σ_k QF_k
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtomo.inversion.field import Field
from torchtomo.inversion.fit import Fit, rms
from torchtomo.inversion.problem import Problem
from torchtomo.inversion.relocation import relocated
from torchtomo.numerics.blur import blurred
from torchtomo.numerics.sparse import SparseMatrix
from torchtomo.progress import progress

MOST_ROUNDS = 40
# Corrections between two tracings of the rays.
ROUND = 10
HELD_OUT = 0.15


@dataclass(frozen=True)
class BackProjector:
    """Equation 1 for one set of rays. Residuals and qualities are (..., rays); results are (..., nodes)."""

    rays: SparseMatrix
    crossings: SparseMatrix
    norm: Tensor

    @classmethod
    def of(cls, rays: SparseMatrix) -> "BackProjector":
        norm = rays.values.new_zeros(rays.shape[0]).index_add_(0, rays.rows, rays.values**2)
        return cls(rays, rays.with_values(torch.ones_like(rays.values)), norm.clamp(min=1e-30))

    def sums(self, residual: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """The equation's numerator and denominator."""
        return self.rays.transposed(quality * residual / self.norm), self.crossings.transposed(
            quality
        )

    def correction(self, residual: Tensor, quality: Tensor) -> Tensor:
        """Δs, s/m; NaN where no ray crosses."""
        numerator, denominator = self.sums(residual, quality)
        return numerator / denominator


def _shrunk_means(residual: Tensor, weight: Tensor, group: Tensor, forced: bool | None) -> Tensor:
    """Each group's mean residual, shrunk by how far the means scatter beyond chance; zero if they do not."""
    total = weight.new_zeros(int(group.max()) + 1).index_add_(0, group, weight).clamp(min=1e-6)
    mean = torch.zeros_like(total).index_add_(0, group, weight * residual) / total
    chance = (weight * (residual - mean[group]) ** 2).sum() / weight.sum() / total
    supported = len(group) >= 4 * len(total) > 4 and bool((mean**2 / chance).mean() > 6)
    spread = (mean**2 - chance).mean().clamp(min=0) * (supported if forced is None else forced)
    return mean * spread / (spread + chance + 1e-36)


def _round(fit: Fit, models: Tensor, included: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """Correct `models` : (2, nodes) along fixed rays, each by its `included` picks; and give their residuals."""
    problem, data, grid = fit.problem, fit.problem.data, fit.problem.grid
    assert isinstance(problem.model, Field)
    projector = BackProjector.of(fit.rays)
    observed = data.time - problem.corrections(problem.split(fit.vector))
    by_error = (
        1
        if data.error is None or data.quality.min() < 1
        else (data.error.median() / data.error).clamp(max=3) ** 2
    )
    quality = included * data.share * data.quality * by_error * fit.noise.trust(fit.residual)
    stretch = problem.options.anisotropy or (1.0 if grid.is_map else 2.0)
    widths = [width] + [width * stretch * grid.spacing[0] / h for h in grid.spacing[1:]]
    earlier = models
    for count in range(ROUND):
        # Nesterov's momentum reaches the same fit in far fewer corrections.
        ahead = models * (models / earlier) ** (count / (count + 3))
        numerator, denominator = projector.sums(observed - fit.rays(ahead), quality)
        numerator, denominator = blurred(
            torch.cat([numerator / ahead, denominator]), grid, widths
        ).chunk(2)
        change = (numerator / (denominator + 1e-3 * denominator.mean())).clamp(-0.03, 0.03)
        log_slowness = ahead.log() + change
        if problem.anchors is not None:
            at = problem.anchors.at
            pulls = torch.cat(
                [
                    at.transposed(problem.anchors.target - at(log_slowness)),
                    at.transposed(at(models) * 0 + 1),
                ]
            )
            pull, reach = blurred(pulls, grid, widths).chunk(2)
            log_slowness = log_slowness + 0.5 * pull / reach.max()
        if problem.model.free is not None:
            log_slowness = torch.lerp(
                problem.model.reference, log_slowness, (problem.model.free > 0).to(log_slowness)
            )
        earlier, models = models, log_slowness.clamp(*problem.model.limits).exp()
    return models, observed - fit.rays(models)


def sirt(problem: Problem) -> Fit:
    """Smooth the corrections less and less, and stop when a twin model no longer predicts its held-out picks better."""
    data, grid, options = problem.data, problem.grid, problem.options
    fit = best = Fit.at_start(problem)
    held_out = fit.draw.chance(HELD_OUT, len(data))
    included = torch.stack([torch.ones_like(held_out), ~held_out]).to(data.time.dtype)
    models, lowest, stale = fit.slowness.flatten().repeat(2, 1), torch.inf, 0
    rounds = -(-options.iterations // ROUND) if options.iterations else MOST_ROUNDS
    for count in progress(range(rounds), "inverting"):
        models, residuals = _round(fit, models, included, max(1.0, 4 * 0.85**count))
        models = torch.stack([grid.extended(model.view(grid.shape)).flatten() for model in models])
        unknowns, weight = (
            problem.split(fit.vector.clone()),
            data.share * fit.noise.trust(residuals[0]),
        )
        if options.time_shift:
            # The shift trades against the mean slowness, so the two are fitted together.
            design = torch.stack([torch.ones_like(data.time), data.time / data.time.median()], -1)
            shift, stretch = torch.linalg.pinv(design * weight[:, None]) @ (residuals[0] * weight)
            unknowns.shift.add_(shift)
            models = models * (1 + stretch / data.time.median())
        else:
            unknowns.sources.add_(
                _shrunk_means(residuals[0], weight, data.source, options.source_delays)
            )
            unknowns.receivers.add_(
                _shrunk_means(residuals[0], weight, data.receiver, options.receiver_statics)
            )
        slowness = models[0].view(grid.shape)
        rays = problem.rays(slowness) if options.rays == "curved" else fit.rays
        residuals = data.time - rays(models) - problem.corrections(unknowns)
        noise, history = fit.noise.refitted(residuals[0], 0), (*fit.history, rms(residuals[0]))
        fit = replace(
            fit, vector=torch.cat(unknowns), slowness=slowness, rays=rays, residual=residuals[0]
        )
        fit = replace(fit, noise=noise, history=history)
        if count == 8:
            fit = relocated(fit)
            problem = fit.problem
        score = float((residuals[1] * data.quality)[held_out].abs().mean())
        stale = 0 if score < 0.995 * lowest else stale + 1
        if options.iterations or not score >= lowest:
            best, lowest = fit, score
        if stale == 4 and not options.iterations:
            break
    chosen_by = "the user" if options.iterations else "cross-validation"
    return replace(
        best,
        notes={
            "chosen_by": chosen_by,
            "converged": stale >= 4 or best.history[-1] > 0.98 * best.history[-2],
        },
    )
