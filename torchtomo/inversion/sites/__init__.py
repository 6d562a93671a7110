"""Several refraction lines, fitted to one ground. `site.py` is the place to start reading."""
