"""The eikonal solver, rays, and the differentiable forward operator."""
