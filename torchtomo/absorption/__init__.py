"""Attenuation tomography: 1/Q from the spectra of first arrivals, along their rays."""
