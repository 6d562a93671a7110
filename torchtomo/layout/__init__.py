"""What a survey's shape is: a section, a map or a volume, and where its ground lies.

`decide.understand` makes that decision for everything else. It is bookkeeping over the distinct
sensors, in NumPy, so that `torchtomo info` can report it without importing torch.
"""
