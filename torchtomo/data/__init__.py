"""What users hold: surveys, gathers, picks and grids, as frozen dataclasses of tensors."""
