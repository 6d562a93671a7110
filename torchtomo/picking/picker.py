"""A trained network with its error calibration, and the file that holds both."""

import copy
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from torchtomo.errors import InputError
from torchtomo.paths import PathLike, existing_file, staged_file
from torchtomo.picking.network import SAMPLES_PER_PERIOD, OnsetNetwork
from torchtomo.picking.uncertainty import Calibration
from torchtomo.version import __version__

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("picker.safetensors")


def _digest(tensors: Mapping[str, Tensor]) -> str:
    """safetensors has no checksum, and a damaged weight would spoil picks in silence."""
    return sha256(b"".join(tensors[name].numpy().tobytes() for name in sorted(tensors))).hexdigest()


@dataclass(frozen=True)
class Picker:
    """`network` maps a `Panel` to `Scores`; `notes` says how it was trained."""

    network: nn.Module
    calibration: Calibration = field(default_factory=Calibration)
    notes: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def load(cls, path: PathLike | None = None, *, network: nn.Module | None = None) -> "Picker":
        """The shipped picker, or the one at `path`. Weights of your own architecture need a `network` to go into."""
        path = existing_file(path or SHIPPED)
        try:
            with safe_open(path, "pt") as file:
                settings = json.loads(file.metadata()["torchtomo"])
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 - not a dict
            if settings["format_version"] != FORMAT_VERSION:
                raise InputError(
                    f"{path} has weights format version {settings['format_version']}, and this torchtomo reads "
                    f"version {FORMAT_VERSION}; upgrade torchtomo or train the weights again"
                )
            if settings["sha256"] != _digest(tensors):
                raise ValueError("checksum")
            if network is None:
                if settings["widths"] is None:
                    raise InputError(
                        f"{path} is for a custom {settings['network']}; use Picker.load(path, network=...)"
                    )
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
        """A copy, so that the caller's network keeps its device and its mode."""
        return copy.deepcopy(self.network).to(device).eval()

    def save(self, path: PathLike) -> None:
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
