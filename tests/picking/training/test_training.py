import json

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from surveys import crosshole, gathers_for, gradient_times

import torchtomo as tt
from torchtomo.io.records.load import write_records
from torchtomo.picking.picker import SHIPPED
from torchtomo.picking.training.fitting import Schedule, fit
from torchtomo.picking.training.from_synthetics import trial


class Tiny(torch.nn.Module):
    """A researcher's own network."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.zeros(2))

    def forward(self, panel):
        level = (panel.traces.abs().cummax(-1).values + 1e-3).log()
        return tt.Scores(
            self.gain[0] * level.diff(prepend=level[..., :1]), self.gain[1].expand(level.shape[:2])
        )


def test_examples_are_reproducible_and_splits_share_nothing(device):
    first, again, other = (
        tt.SyntheticGathers(3, split=s, device=device)[1]
        for s in ("training", "training", "validation")
    )
    assert torch.equal(first.panel.traces, again.panel.traces)
    assert not torch.isclose(first.onset, other.onset).any()
    assert first.panel.traces.isfinite().all()


def test_labels_mark_where_the_energy_starts():
    ratios = []
    for example in tt.SyntheticGathers(6):
        traces, sample = (
            example.panel.traces.diff().abs(),
            torch.arange(example.panel.traces.shape[-1] - 1),
        )
        lag = sample - example.onset[..., None]
        before, after = ((traces * ((lag > a) & (lag < a + 8))).sum(-1) for a in (-9, 1))
        ratios.append((after / before)[example.onset > 10])
    assert torch.cat(ratios).nanmedian() > 3


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    def network():
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return tt.OnsetNetwork((4, 4))

    def stop(log):
        raise KeyboardInterrupt

    data, schedule, path = (
        tt.SyntheticGathers(4),
        Schedule(4, report_every=2),
        tmp_path / "checkpoint",
    )
    unbroken, resumed = network(), network()
    log = fit(unbroken, data, [data[0]], schedule)
    with pytest.raises(KeyboardInterrupt):
        fit(network(), data, [data[0]], schedule, checkpoint=path, on_report=stop)
    assert fit(resumed, data, [data[0]], schedule, checkpoint=path, resume=True) == log
    assert all(
        torch.equal(a, b) for a, b in zip(unbroken.parameters(), resumed.parameters(), strict=True)
    )
    with pytest.raises(tt.InputError, match="resume with those settings"):
        fit(network(), data, [data[0]], Schedule(9), checkpoint=path, resume=True)


def test_any_network_can_be_trained_saved_and_loaded(tmp_path):
    picker = tt.train(3, network=Tiny()).picker
    assert picker.network.gain[0] > 0
    picker.save(tmp_path / "w")
    assert torch.equal(
        tt.Picker.load(tmp_path / "w", network=Tiny()).network.gain, picker.network.gain
    )
    with pytest.raises(tt.InputError, match="custom Tiny"):
        tt.Picker.load(tmp_path / "w")


def test_the_shipped_errors_hold_on_unseen_synthetics():
    picker = tt.Picker.load()
    found = trial(picker.network, tt.SyntheticGathers(8, split="test", seed=5))
    ratio = (found.miss / picker.calibration.error(found.terms))[found.kept].abs()
    assert 0.6 < (ratio < 1).float().mean() < 0.92
    assert (ratio < 2).float().mean() > 0.92
    assert SHIPPED.stat().st_size < 5e6


def test_damaged_and_newer_weights_get_a_message(tmp_path):
    content, path = SHIPPED.read_bytes(), tmp_path / "w"
    for damaged in (
        content[:-100],
        content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
        b"text",
    ):
        path.write_bytes(damaged)
        with pytest.raises(tt.InputError, match="damaged"):
            tt.Picker.load(path)
    with safe_open(SHIPPED, "pt") as file:
        settings = json.loads(file.metadata()["torchtomo"]) | {"format_version": 99}
    save_file(load_file(SHIPPED), path, {"torchtomo": json.dumps(settings)})
    with pytest.raises(tt.InputError, match="version 99"):
        tt.Picker.load(path)


def test_the_command_writes_weights_a_log_and_a_plot(tmp_path, cli):
    cli("train", "-o", tmp_path / "w.safetensors", "--steps", 2, "--seed", 3)
    assert tt.Picker.load(tmp_path / "w.safetensors").notes["seed"] == 3
    assert (tmp_path / "w.log.csv").read_text().startswith("step,training_loss,validation_loss\n2,")
    assert (tmp_path / "w.reliability.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_fine_tuning_learns_a_user_who_picks_the_first_peak(tmp_path, cli):
    survey = crosshole(12)
    time = gradient_times(survey)
    write_records(gathers_for(survey, time, shots=12), tmp_path / "records.sgy")
    tt.write_picks(tt.Picks(survey, time + 0.3e-3)[48:84], tmp_path / "mine.csv")
    printed = cli(
        "train",
        tmp_path / "records.sgy",
        "--picks",
        tmp_path / "mine.csv",
        "-o",
        tmp_path / "w",
        "--steps",
        45,
    )
    before, after = (float(word.rstrip("%")) for word in printed.out.split() if word.endswith("%"))
    assert before < 20 < 80 < after
    picks = tt.pick(
        tt.read_records(tmp_path / "records.sgy")[:2], picker=tt.Picker.load(tmp_path / "w")
    )
    assert (picks.time - time[:24]).median() == pytest.approx(0.3e-3, abs=0.1e-3)
