"""Tensor operations that several methods share, and that know nothing of seismology."""
