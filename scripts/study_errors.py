"""Picking error against both quality factors: Mateeva's figures 2 and 3, on synthetics.

usage: study_errors.py [OUTPUT.png]
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchtomo as tt
from torchtomo.picking.onsets.uncertainty import tau
from torchtomo.picking.training.from_synthetics import trial

picker = tt.Picker.load()
found = trial(picker.network, tt.SyntheticGathers(46, split="test"))
p = found.candidates.p_ratio.amax(-1)
greatest = p * found.candidates.arrival
miss, there = found.miss.abs() / found.period, found.onset.isfinite()

figure, (by_p, by_max, scatter) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
edges = torch.tensor([0, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 1.001])
for axes, factor, name in (
    (by_p, p, "normalised quality factor p"),
    (by_max, greatest, "maximum quality factor"),
):
    group = torch.bucketize(factor.contiguous(), edges)
    rows = [there & (group == k) for k in group.unique() if (there & (group == k)).sum() > 15]
    # As in the paper, each trace is given the error of all those with its factor. A miss is capped
    # at two periods.
    axes.plot(
        [factor[r].mean() for r in rows],
        [miss[r].clamp(max=2).square().mean().sqrt() for r in rows],
        "o-",
        label="rms miss",
    )
    axes.set(xlabel=name, ylabel="periods", xlim=(0, 1), ylim=(0, 1.3))
axis = torch.linspace(0.15, 0.999, 100)
by_p.plot(axis, tau(axis, 0.5), "k--", label="equation 1")
by_p.legend()
for rows, name in (
    (there & (miss < 0.25), "right"),
    (there & (miss >= 0.25), "mispicked"),
    (~there, "no arrival"),
):
    scatter.plot(greatest[rows], p[rows], ".", ms=2, label=name)
    print(
        f"{name}: {int(rows.sum())} traces, "
        f"{(p[rows] < 0.5).float().mean():.0%} of them with p below 0.5"
    )
scatter.axhline(0.5, color="k", lw=0.8)
scatter.set(xlabel="maximum quality factor", ylabel="p")
scatter.legend(markerscale=4, loc="lower right")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "study_errors.png", dpi=90)

ratio = (found.miss / picker.calibration.error(found.terms))[found.kept].abs()
print(
    f"{len(ratio)} picks: {(ratio < 1).float().mean():.0%} within error_s, "
    f"{(ratio < 2).float().mean():.0%} twice"
)
