"""What scripts/benchmark measures: one module for each name that it takes."""
