"""Tests of the candidates against the rest of their gather and of the survey."""
