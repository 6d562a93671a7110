"""A tomogram with no picks, after Henley, "Projection before picking: a statistical approach to
tomographic imaging"."""
