"""Small surveys with times in closed form, and records made without the package's synthetics."""

import torch

import torchtomo as tt


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def spaced(first, last, count):
    return torch.linspace(first, last, count, dtype=torch.float64)


def points(*coordinates):
    return torch.stack(
        torch.broadcast_tensors(*(torch.as_tensor(c, dtype=torch.float64) for c in coordinates)), -1
    )


def crosshole(count=12):
    return tt.Survey.all_pairs(
        points(0, spaced(-1, -23, count)), points(14, spaced(-1, -23, count))
    )


def surface_line(shots=6, stations=20):
    return tt.Survey.all_pairs(points(spaced(-1, 58, shots), 0), points(spaced(0, 57, stations), 0))


def gradient_times(survey, top=1500.0, gradient=25.0, sideways=0.0):
    """Exact, for the velocity `top - gradient * z + sideways * x`."""
    slope = torch.tensor([sideways, 0, -gradient], dtype=torch.float64).to(survey.sources)
    product = (top + survey.sources @ slope) * (top + survey.receivers @ slope)
    return torch.acosh(1 + (slope.norm() * survey.offset) ** 2 / (2 * product)) / slope.norm()


def noisy_picks(survey, time, error, seed=0):
    error = torch.as_tensor(error, dtype=torch.float64).expand(len(survey))
    return tt.Picks(survey, time + error * torch.randn(len(survey), generator=seeded(seed)), error)


def gradient_error(tomogram, top=1500.0, gradient=25.0, sideways=0.0):
    """The rms relative error of the velocity, weighted by coverage."""
    z, *_, x = tomogram.grid.nodes()
    relative = (tomogram.velocity / (top - gradient * z + sideways * x) - 1).nan_to_num()
    return float(((relative**2 * tomogram.coverage).sum() / tomogram.coverage.sum()).sqrt())


def pulse(age, period):
    """A damped sine that starts at age zero, with a peak near one."""
    cycles = age.clamp(min=0) / period
    return 9 * cycles * torch.exp(-3 * cycles) * torch.sin(2 * torch.pi * cycles)


def gathers_for(
    survey,
    time,
    *,
    shots,
    period=1.2e-3,
    interval=5e-5,
    samples=600,
    noise=0.03,
    seed=0,
    second=None,
):
    clock = interval * torch.arange(samples)
    traces = pulse(clock - time[:, None], period)
    if second is not None:
        traces = traces + 2 * pulse(clock - second[:, None], 1.3 * period)
    traces = (traces + noise * torch.randn(traces.shape, generator=seeded(seed))).float()
    return [
        tt.Gather(traces[rows], interval, survey[rows])
        for rows in torch.arange(len(survey)).chunk(shots)
    ]
