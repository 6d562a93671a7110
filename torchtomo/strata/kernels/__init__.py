"""Compiled CPU loops for layers along a line. The tensor code is the reference for each."""
