"""Random sample consensus for curves through candidate arrivals, in batches."""
