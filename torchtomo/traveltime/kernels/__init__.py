"""The sweeps and the ray tracing as compiled kernels, which need Numba.

`node_update` and `ray_steps` hold the physics of one node and of one step. The CPU's kernels and
the GPU's both call them, and differ only in how they share out the work.
"""
