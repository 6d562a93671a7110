"""Matrix-free linear algebra. Each row of a batch is a separate problem."""

from collections.abc import Callable

import torch
from torch import Tensor

# Testing for convergence stalls a GPU, so it is done only this often.
CHECK_EVERY = 10


@torch.enable_grad()
def _pull(outputs: Tensor, inputs: Tensor, vectors: Tensor, *, create_graph: bool = False) -> Tensor:
    # Passing `vectors` as grad_outputs would make torch import sympy, which takes longer than a small inversion.
    total = outputs.flatten() @ vectors.flatten()
    return torch.autograd.grad(total, inputs, retain_graph=True, create_graph=create_graph)[0]


class Jacobian:
    """Products with the Jacobian of `function` : (batch, n) to (batch, m) at `point` : (n,), through autograd."""

    def __init__(self, function: Callable[[Tensor], Tensor], point: Tensor, batch: int) -> None:
        with torch.enable_grad():
            self._input = point.detach().repeat(batch, 1).requires_grad_()
            self._output = function(self._input)
            # Jᵀu is linear in u, so differentiating it once more gives Jv, and nothing is evaluated again.
            self._dual = torch.zeros_like(self._output, requires_grad=True)
            self._pulled = _pull(self._output, self._input, self._dual, create_graph=True)
        self.value = self._output[0].detach()

    def __call__(self, vectors: Tensor) -> Tensor:
        return _pull(self._pulled, self._dual, vectors)

    def transposed(self, vectors: Tensor) -> Tensor:
        return _pull(self._output, self._input, vectors)


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor], target: Tensor, *, iterations: int, tolerance: float = 1e-2
) -> Tensor:
    """Solve `operator(x) = target` for a symmetric positive definite operator.

    Stops once the latest iterations have lowered each row's quadratic by less than `tolerance` of its whole fall.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vecdot(a, b)[:, None]

    solution, residual, direction = torch.zeros_like(target), target.clone(), target.clone()
    power = dot(residual, residual)
    fall, checked = torch.zeros_like(power), torch.zeros_like(power)
    for count in range(1, iterations + 1):
        image = operator(direction)
        step = power / dot(direction, image).clamp(min=1e-30)
        solution.addcmul_(step, direction)
        residual.addcmul_(step, image, value=-1)
        fall += step * power
        power, earlier = dot(residual, residual), power
        direction = torch.addcmul(residual, power / earlier.clamp(min=1e-30), direction)
        if count % CHECK_EVERY == 0:
            if (fall - checked <= tolerance * fall).all():
                break
            checked = fall.clone()
    return solution
