"""From picks to a tomogram: Gauss-Newton, SIRT, and the maps that say how far to trust it.

The solver knows two things, which `solver.parts` defines: blocks of unknowns, and terms of data.
"""
