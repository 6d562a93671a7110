"""Matplotlib drawings of plain arrays and datasets. Nothing here computes or touches a file."""
