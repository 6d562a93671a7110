"""The ways from a start to a finished fit: Gauss-Newton's schedule, and SIRT."""
