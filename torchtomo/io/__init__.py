"""Files in and out: the only place that knows bytes, units and signs.

The parsers use NumPy alone, so that `torchtomo info` starts without torch.
"""
