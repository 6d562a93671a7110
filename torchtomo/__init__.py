"""From raw seismic records to a velocity tomogram that says how far it can be trusted.

The names in `__all__` are the public interface; the modules behind them may change. They are listed
in `__init__.pyi`, where editors and type checkers see them, and each is imported on first use so
that the command starts quickly.

Lengths are in metres, times in seconds and velocities in m/s. z is elevation, up positive.

Examples
--------
>>> import torchtomo as tt
>>> records = tt.read_records("shots")
>>> tomogram = tt.run(records, inversion=tt.InvertOptions(cell_size=4.0))
>>> tomogram.to_xarray()["velocity"].dims
('z', 'x')
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
