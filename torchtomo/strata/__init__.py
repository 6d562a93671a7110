"""Layered ground under a line, and the times of its waves. It needs no grid."""
