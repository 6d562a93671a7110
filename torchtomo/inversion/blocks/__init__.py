"""Blocks: named unknowns, each with its prior and the map that it makes."""
