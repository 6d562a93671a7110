"""Picking error against signal-to-noise ratio: figures 4 and 5 of Mackens et al., on synthetics.

usage: study_snr.py [OUTPUT.png]
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchtomo as tt
from torchtomo.picking.traces.quality import SATURATION_SNR
from torchtomo.picking.training.from_synthetics import trial

found = trial(tt.Picker.load().network, tt.SyntheticGathers(46, split="test"))
snr, miss = found.candidates.snr[:, 0], (found.miss / found.period).clamp(-0.5, 0.5)
group = (2 * snr.log2()).round()
rows = [r for k in group[group.isfinite()].unique() if (r := found.kept & (group == k)).sum() > 60]
ratio, mean, deviation = torch.tensor(
    [[snr[r].median(), miss[r].abs().mean(), miss[r].std()] for r in rows]
).T

figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for axes, values, name in zip(
    panels, (mean, deviation), ("mean absolute miss", "standard deviation"), strict=True
):
    axes.semilogx(ratio, values, "o-")
    axes.axvline(SATURATION_SNR, color="k", ls="--", label="the weight saturates")
    axes.set(xlabel="signal-to-noise ratio", ylabel=f"{name} (periods)", ylim=(0, None))
panels[0].legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "study_snr.png", dpi=90)

gained = (mean.max() - mean) / (mean.max() - mean[ratio > 200].median())
print(f"85 % of the fall in the mean miss is over at a ratio of {ratio[gained > 0.85][0]:.0f}")
