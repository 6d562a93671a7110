"""RANSAC: hypotheses a second beside a NumPy loop, detection in noise, and error against noise."""

from argparse import Namespace

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchtomo as tt
from benchmarks.measure import timed
from torchtomo.moveout.finder import EventFinder
from torchtomo.moveout.wavelet import Template, ricker
from torchtomo.numerics.random import Draw, seeded
from torchtomo.ransac.search import Search


def gather(seed: int, events: int, sigma: float) -> tuple[tt.Gather, torch.Tensor]:
    """48 uneven traces with unit 20 Hz Ricker events that may cross; and their times."""
    draw = Draw(seeded(seed))
    x = draw.uniform(0, 2000, 48).sort().values
    times = torch.hypot(
        x - draw.uniform(0, 2000, events, 1), draw.uniform(500, 2000, events, 1)
    ) / draw.uniform(2000, 4000, events, 1)
    times = times - times.amin(-1, keepdim=True) + draw.uniform(0.1, 0.5, events, 1)
    traces = sigma * draw.normal(48, 1500) + ricker(
        20 * (1e-3 * torch.arange(1500) - times[..., None])
    ).sum(0)
    return tt.Gather(
        traces, 1e-3, tt.Survey(torch.zeros(48, 2), torch.stack([x, 0 * x], -1))
    ), times


def numpy_loop(x: np.ndarray, t: np.ndarray, count: int) -> int:
    """The paper's algorithm, one hypothesis at a time."""
    random, best = np.random.default_rng(0), 0
    design = np.stack([x**2, x * t, t**2, x, t], -1)
    for _ in range(count):
        a, b, c, d, e = np.linalg.pinv(design[random.choice(len(x), 5, replace=False)]) @ np.ones(5)
        root = np.sqrt((b * x + e) ** 2 - 4 * c * (a * x**2 + d * x - 1))
        miss = np.minimum(*(np.abs((sign * root - b * x - e) / (2 * c) - t) for sign in (1, -1)))
        best = max(best, int((miss < 0.0075).sum()))
    return best


def speed(device: torch.device) -> None:
    finder = EventFinder(gather(0, 2, 0.708)[0].to(device), tt.MoveoutOptions())
    position, generator = finder.array.position[None], torch.Generator(device).manual_seed(0)
    search = Search(finder.peaks, position, position[..., 0] < 9, "conic", finder.tolerance)
    _, ours = timed(
        lambda: [search.score(search.hypotheses(4000, generator)[0]) for _ in range(10)]
    )
    found = finder.peaks.time[0].isfinite()
    x, t = (
        position[0].expand_as(found)[found].cpu().numpy(),
        1e-3 * finder.peaks.time[0][found].cpu().numpy(),
    )
    _, loop = timed(lambda: numpy_loop(x, t, 2000))
    print(
        f"  hypotheses a second: {40000 / ours:,.0f}; NumPy loop {2000 / loop:,.0f}; "
        f"{20 * loop / ours:.1f} x"
    )


def detection(device: torch.device) -> None:
    cases = [gather(seed, 2 * (seed % 4 > 0), 0.708) for seed in range(1000, 1080)]
    found, hits, false = tt.find_events([g.to(device) for g, _ in cases]), 0, 0
    apart = []
    for result, (_, times) in zip(found, cases, strict=True):
        fitted = torch.stack(
            [event.time.cpu() for event in result.events] + [torch.full((48,), 9.0)]
        )
        close = (fitted[:, None] - times).abs().median(-1).values < 3e-3
        # An event found twice is a false one the second time.
        hits, false = (
            hits + int(close.any(0).sum()),
            false + int(len(result.events) > close.any(0).sum()),
        )
        if len(times) and times.diff(dim=0).abs().median() > 0.075:
            apart += close.any(0).tolist()
    print(
        f"  sigma 0.708: {hits} of 120 within 3 ms; a false event in {false} of 80 gathers, "
        "20 of them noise"
    )
    print(f"    where the two are mostly over 1.5 periods apart: {sum(apart)} of {len(apart)}")


def against_noise(arguments: Namespace) -> None:
    sigmas, rows = (0.178, 0.355, 0.708, 1.0, 1.4), []
    for sigma in sigmas:
        cases, misses = [gather(100 + seed, 1, sigma) for seed in range(8)], []
        found = tt.find_events(
            [g.to(arguments.device) for g, _ in cases], tt.MoveoutOptions(max_events=1)
        )
        for result, (record, (truth,)) in zip(found, cases, strict=True):
            maxima = (
                Template.ricker(50, torch.device("cpu"))
                .correlate(record.traces)
                .argmax(-1)
                .double()
            )
            x = record.survey.receivers[:, :1] / 1000 - 1
            plain = (
                torch.vander(x[:, 0], 5)
                @ torch.linalg.lstsq(torch.vander(x[:, 0], 5), maxima[:, None]).solution[:, 0]
            )
            ransac = (
                1e3 * result.events[0].time.cpu()
                if result.events
                else torch.full_like(maxima, torch.inf)
            )
            misses.append(
                (torch.stack([ransac, maxima, plain]) - 1e3 * truth).square().mean(-1).sqrt()
            )
        rows.append(torch.stack(misses).median(0).values)
        print(
            "  sigma {}: rms error {:.2f} ms; global maxima {:.2f}; "
            "least squares through them {:.2f}".format(sigma, *rows[-1])
        )
    _, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    axes.semilogy(
        -20 * np.log10(sigmas),
        torch.stack(rows),
        "o-",
        label=["RANSAC", "global maxima", "least squares"],
    )
    axes.set(xlabel="peak signal-to-noise ratio (dB)", ylabel="rms error (ms)")
    axes.legend()
    plt.savefig(arguments.plots / "moveout.png", dpi=90)


def main(arguments: Namespace) -> None:
    speed(arguments.device)
    detection(arguments.device)
    against_noise(arguments)
