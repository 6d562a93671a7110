"""What one process of ours sends to another. Nothing of this is ever stored."""

import io
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtomo.errors import InputError, collected_warnings, muted_warnings, warn
from torchtomo.numerics.arrays import array


class Reply(NamedTuple):
    """What some work returned, or why it was refused."""

    result: Any = None
    refusal: InputError | None = None
    notices: Sequence[str] = ()

    @classmethod
    def to(cls, work: Callable[[], Any]) -> "Reply":
        """Do the `work` here, with its warnings given at once."""
        try:
            return cls(work())
        except InputError as error:
            return cls(refusal=error)

    @classmethod
    def quietly(cls, work: Callable[[], Any]) -> "Reply":
        """With its warnings kept for whoever takes the reply."""
        with muted_warnings(), collected_warnings() as notices:
            return cls.to(work)._replace(notices=notices)

    def taken(self) -> Any:
        """The result, as if the work had been done here."""
        for notice in self.notices:
            warn(notice)
        if self.refusal is not None:
            raise self.refusal
        return self.result


def _arrived(values: np.ndarray, dtype: torch.dtype, was_on_a_card: bool) -> Tensor:
    """The copy is aligned as torch's own tensors are, so products with it round alike."""
    return torch.from_numpy(values).view(dtype).to("cuda" if was_on_a_card else "cpu", copy=True)


class _Packer(pickle.Pickler):
    """A fit has hundreds of small tensors, which torch's own way packs many times more slowly."""

    def reducer_override(self, value: object) -> Any:
        if type(value) is Tensor and value.layout is torch.strided:
            # NumPy has no bfloat16.
            bits = value.view(torch.int16) if value.dtype is torch.bfloat16 else value
            return _arrived, (array(bits), value.dtype, value.is_cuda)
        return NotImplemented


def packed(message: object) -> bytes:
    """For `unpacked` in another process."""
    file = io.BytesIO()
    _Packer(file).dump(message)
    return file.getvalue()


def unpacked(packet: bytes | None) -> Any:
    """Tensors that were on the sender's card arrive on this process's."""
    assert packet is not None
    return pickle.loads(packet)
