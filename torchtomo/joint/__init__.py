"""Several surveys of one ground, inverted together: repeats in time, and P with S."""
