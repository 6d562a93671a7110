"""Matplotlib drawings of plain arrays.

Nothing here needs torch, so other processes can draw. Matplotlib and xarray are imported only
inside the functions that draw, so the command can name those functions without loading them.
"""
