"""Gauss-Newton and its linear algebra, on any blocks and terms. It knows no seismology."""
