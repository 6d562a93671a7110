"""The result that every method gives."""

from torchtomo.tomogram.types import Corrections, Tomogram

__all__ = ["Corrections", "Tomogram"]
