"""Importing this loads all that a report needs, down to the fonts.

It is for the output processes, which have time to spare while the command imports torch.
"""

import gc
import io

from torchtomo.drawing import fit, gathers, maps, survey  # noqa: F401
from torchtomo.drawing.figure import new_figure

_figure = new_figure(1, 1)
_figure.subplots().imshow([[0.0]])
_figure.savefig(io.BytesIO(), format="png")
gc.freeze()
