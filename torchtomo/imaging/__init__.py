"""A tomogram with no picks, after Henley.

The paper is "Projection before picking: a statistical approach to tomographic imaging".
"""
