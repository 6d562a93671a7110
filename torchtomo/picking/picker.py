"""A trained network with its error calibration, and the file that holds both."""

import copy
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from torchtomo.errors import InputError
from torchtomo.paths import PathLike, existing_file, staged_file
from torchtomo.picking.network.architecture import (
    SAMPLES_PER_PERIOD,
    OnsetNetwork,
    fold_batch_norms,
)
from torchtomo.picking.onsets.uncertainty import Calibration
from torchtomo.version import __version__

# Version 2 adds the calibration's `shared`, which takes its default in older files.
FORMAT_VERSION = 2
SHIPPED = Path(__file__).with_name("picker.safetensors")


def _digest(tensors: Mapping[str, Tensor]) -> str:
    """safetensors has no checksum, and a damaged weight would spoil picks in silence."""
    return sha256(b"".join(tensors[name].numpy().tobytes() for name in sorted(tensors))).hexdigest()


def read_tensors(path: Path, key: str) -> tuple[dict[str, Tensor], Any]:
    """A safetensors file's tensors, and the JSON that it keeps under `key`."""
    with safe_open(path, "pt") as file:
        names = file.keys()
        return {name: file.get_tensor(name) for name in names}, json.loads(file.metadata()[key])


def _check_settings(path: Path, settings: Mapping[str, Any], *, has_network: bool) -> None:
    if settings["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has weights format version {settings['format_version']}, and this torchtomo "
            f"reads up to {FORMAT_VERSION}; upgrade torchtomo or train the weights again"
        )
    if settings["widths"] is None and not has_network:
        raise InputError(
            f"{path} is for a custom {settings['network']}; use Picker.load(path, network=...)"
        )


@dataclass(frozen=True)
class Picker:
    """A picking network, with the calibration of its errors.

    Parameters
    ----------
    network : torch.nn.Module
        Maps a `Panel` to `Scores`.
    calibration : Calibration, optional
        The factors on the three parts of a pick's error. `train` and `fine_tune` fit them.
    notes : mapping, optional
        How it was trained, in values that JSON can hold.

    Examples
    --------
    >>> tt.Picker.load().notes["trained_on"]
    'synthetics'
    """

    network: nn.Module
    calibration: Calibration = field(default_factory=Calibration)
    notes: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def load(cls, path: PathLike | None = None, *, network: nn.Module | None = None) -> "Picker":
        """Read a picker.

        Parameters
        ----------
        path : path, optional
            A file that `save` wrote. By default the shipped picker is read.
        network : torch.nn.Module, optional
            Weights of your own architecture need one to go into.
        """
        path = existing_file(path or SHIPPED)
        try:
            tensors, settings = read_tensors(path, "torchtomo")
            _check_settings(path, settings, has_network=network is not None)
            if settings["sha256"] != _digest(tensors):
                raise ValueError("checksum")
            if network is None:
                with torch.random.fork_rng(devices=[]), torch.device("cpu"):
                    network = OnsetNetwork(tuple(settings["widths"]))
            network.load_state_dict(tensors)
            return cls(network.eval(), Calibration(**settings["calibration"]), settings["notes"])
        except InputError:
            raise
        except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{path} is damaged or is not a torchtomo weights file; copy or train it again"
            ) from None

    def network_on(self, device: torch.device) -> nn.Module:
        """A copy on `device`, so that the caller's network keeps its own device and mode."""
        return copy.deepcopy(self.network).to(device).eval()

    def for_picking(self, device: torch.device) -> nn.Module:
        """A copy on `device` that is quicker, and can no longer be trained."""
        network = self.network_on(device)
        if type(network) is OnsetNetwork:
            fold_batch_norms(network)
        return network

    def save(self, path: PathLike) -> None:
        """Write the weights, the calibration and the notes to one safetensors file at `path`."""
        tensors = {
            name: value.detach().cpu().contiguous()
            for name, value in self.network.state_dict().items()
        }
        settings = {
            "format_version": FORMAT_VERSION,
            "torchtomo": __version__,
            "network": type(self.network).__name__,
            "widths": self.network.widths if type(self.network) is OnsetNetwork else None,
            "samples_per_period": SAMPLES_PER_PERIOD,
            "calibration": asdict(self.calibration),
            "notes": dict(self.notes),
            "sha256": _digest(tensors),
        }
        with staged_file(path) as scratch:
            scratch.write_bytes(save(tensors, {"torchtomo": json.dumps(settings)}))
