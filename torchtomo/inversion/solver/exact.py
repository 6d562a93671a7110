"""A fit with so few unknowns that its Jacobian is held whole, and its Hessian is factored."""

from functools import cached_property

import torch
from torch import Tensor

from torchtomo.inversion.solver.fit import PROBES, Fit
from torchtomo.inversion.solver.linearised import Linearised, Step

# JᵀJ needs double precision, or it loses the prior's identity. Converting in pieces saves memory.
ROWS_AT_ONCE = 4096


class Exact(Linearised):
    """Its steps, its resolution and its posterior need no iterations and no random probes."""

    @cached_property
    def _columns(self) -> Tensor:
        """(unknowns, rows): the transposed Jacobian. Terms are linear in the blocks' maps."""
        fit = self.fit
        nothing = {key: torch.zeros_like(each) for key, each in fit.maps(self.vector[None]).items()}
        columns = []
        for key, block in fit.blocks.items():
            size = len(block.values)
            if not block.prior_std().any():
                columns.append(self.vector.new_zeros(size, len(self.residual)))
                continue
            units = torch.eye(size, dtype=self.vector.dtype, device=self.vector.device)
            maps = {**nothing, key: block.slopes()}
            weighted = zip(fit.terms, self._weights, strict=True)
            rows = [term.prediction(maps) * weight for term, weight in weighted]
            for other in fit.blocks:
                rows.append(other.penalty(units if other is block else 0 * other.values[None]))
            columns.append(torch.cat([part.expand(size, -1) for part in rows], -1))
        return torch.cat(columns)

    @cached_property
    def _normals(self) -> Tensor:
        """(terms + 1, unknowns, unknowns): JᵀJ for each term's rows, and then the penalties'."""
        sizes = [len(weight) for weight in self._weights]
        sizes.append(len(self.residual) - sum(sizes))
        normals = self.vector.new_zeros(len(sizes), *2 * self.vector.shape, dtype=torch.float64)
        for normal, columns in zip(normals, self._columns.split(sizes, 1), strict=True):
            for some in columns.split(ROWS_AT_ONCE, 1):
                some = some.double()
                normal.addmm_(some, some.T)
        return normals

    def _factor(self, prior_stds: Tensor, ridge: float = 1.0) -> Tensor:
        """Cholesky's, of the Hessian in units of each prior's deviations."""
        hessian = self._normals.sum(0) * prior_stds[..., None] * prior_stds[..., None, :]
        hessian.diagonal(dim1=-2, dim2=-1).add_(ridge)
        return torch.linalg.cholesky(hessian)

    def solve(
        self,
        prior_stds: Tensor,
        *,
        damping: float = 0.0,
        probes: int = PROBES,
        residual: Tensor | None = None,
    ) -> Step:
        dropped = -self.vector * (prior_stds == 0)
        wanted = (self.residual if residual is None else residual) - dropped @ self._columns
        target = wanted @ self._columns.T * prior_stds - self._in_prior_units(prior_stds)
        factor = self._factor(prior_stds, 1 + damping)
        solution = torch.cholesky_solve(target.double()[..., None], factor)[..., 0].float()
        change = solution * prior_stds
        left = (wanted - change @ self._columns)[:, self.measured]

        resolution = torch.zeros_like(prior_stds)
        freedom = prior_stds.new_zeros(len(prior_stds), len(self._weights))
        if probes:
            inverse = torch.cholesky_inverse(self._factor(prior_stds) if damping else factor)
            resolution = 1 - inverse.diagonal(dim1=1, dim2=2).float()
            covariance = inverse * prior_stds[..., None] * prior_stds[..., None, :]
            traces = covariance.flatten(1) @ self._normals[:-1].flatten(1).T
            freedom = traces.float() * self.is_measured.any(1)
        return Step(
            change=change + dropped,
            resolution=resolution,
            freedom=freedom,
            misfit=left.square().sum(-1),
            decrement=(target * solution).sum(-1),
        )

    def _inverse_hessian(self, vectors: Tensor) -> Tensor:
        factor = self._factor(self.fit.prior_std())
        return torch.cholesky_solve(vectors.double().T, factor).T.float()

    def log_determinant(self) -> float:
        return 2 * float(self._factor(self.fit.prior_std()).diagonal().log().sum())

    def departures(self, count: int) -> tuple[Tensor, Tensor]:
        prior_std = self.fit.prior_std()
        normal = self.fit.draw().normal(count, len(prior_std))
        factor = self._factor(prior_std)
        scatter = torch.linalg.solve_triangular(factor, normal.double(), upper=False, left=False)
        return normal * prior_std, scatter.float() * prior_std


def linearise(fit: Fit) -> Linearised:
    """In the way that suits the fit's size."""
    return Exact(fit) if fit.is_small else Linearised(fit)
