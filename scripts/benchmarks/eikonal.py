"""Time fields in a constant gradient, beside fteikpy and eikonalfm, against the closed form."""

from argparse import Namespace

import eikonalfm
import fteikpy
import numpy as np
import torch

import torchtomo as tt
from benchmarks.measure import timed
from torchtomo.numerics.random import seeded
from torchtomo.traveltime.backends import solver_for
from torchtomo.traveltime.eikonal import mean_slowness

TOP, GRADIENT = 1500.0, 10.0


def compare(shape: tuple[int, ...], count: int, device: torch.device) -> None:
    spacing = (100 / (shape[0] - 1),) * len(shape)
    grid = tt.Grid((0.0,) * len(shape), spacing, shape)
    # eikonalfm needs sources on nodes.
    index = torch.randint(1, shape[0] - 1, (count, len(shape)), generator=seeded(0))
    sources, nodes = index.double() * spacing[0], torch.stack(grid.nodes(), -1)
    velocity, wide = TOP + GRADIENT * nodes[..., 0], (-1, *[1] * len(shape))
    distance = (nodes - sources.view(*wide, len(shape))).norm(dim=-1)
    exact = (
        torch.acosh(
            1
            + (GRADIENT * distance) ** 2
            / (2 * velocity * (TOP + GRADIENT * sources[:, 0]).view(wide))
        )
        / GRADIENT
    )
    cells = (velocity + GRADIENT * spacing[0] / 2)[(slice(-1),) * len(shape)].numpy()
    solver = (fteikpy.Eikonal2D if len(shape) == 2 else fteikpy.Eikonal3D)(cells, spacing)
    slowness, placed = (1 / velocity).float().to(device), sources.to(device)

    def marching() -> np.ndarray:
        return np.stack(
            [
                eikonalfm.factored_fast_marching(velocity.numpy(), i, spacing, 2)
                for i in index.tolist()
            ]
        )

    runs = {
        "fteikpy": (
            lambda: np.stack([field.grid for field in solver.solve(sources.numpy())]),
            1,
            2,
        ),
        "eikonalfm": (marching, distance, 1),
        "torchtomo, tensors": (
            lambda: mean_slowness(slowness, grid, placed, kernels="tensor"),
            distance,
            1 + (len(shape) == 2),
        ),
    }
    kernels, place = solver_for("numba", device)
    runs[f"torchtomo, {kernels} kernel"] = (
        lambda: mean_slowness(slowness.to(place), grid, placed.to(place), kernels=kernels),
        distance,
        3,
    )
    print(f"  {' x '.join(map(str, shape))} nodes, {count} sources")
    seconds = {}
    for name, (work, factor, repeats) in runs.items():
        field, seconds[name] = timed(work, repeats)
        error = (torch.as_tensor(field).cpu() * factor - exact).abs().mean()
        print(
            f"    {name:22} {1e3 * seconds[name]:7.0f} ms, "
            f"{seconds['fteikpy'] / seconds[name]:5.2f} x fteikpy, error {1e6 * error:.2f} us"
        )


def main(arguments: Namespace) -> None:
    compare((201, 201), 64, arguments.device)
    compare((65, 65, 65), 32, arguments.device)
