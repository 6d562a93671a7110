"""Matplotlib drawings of plain arrays.

Nothing here needs torch, so other processes can draw. Matplotlib and xarray are imported only
inside the functions that draw, so the command can name those functions without loading them.
"""

# Between these values of the map `constraint`, a cell goes from faded to full colour.
FADE = (0.1, 0.32)
# A cell counts as constrained from halfway through its fading.
CONSTRAINED = sum(FADE) / 2
