"""From picks to a tomogram: Gauss-Newton, SIRT, and the maps that say how far to trust it."""
