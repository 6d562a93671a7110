"""From raw seismic records to a velocity tomogram that says how far it can be trusted.

The names in `__all__` are the public interface; the modules behind them may change. Each is imported on first
use, so that the command starts quickly.
"""

from importlib import import_module
from typing import Any

from torchtomo.version import __version__

_MODULES = {
    "data.gather": ["Gather"],
    "data.grid": ["Grid"],
    "data.picks": ["Picks"],
    "numerics.ranks": ["distributed"],
    "data.survey": ["Survey"],
    "errors": ["DataWarning", "InputError"],
    "imaging.image": ["ImageOptions", "image"],
    "inversion.invert": ["invert"],
    "inversion.options": ["InvertOptions", "KnownVelocities", "Parameterisation"],
    "io.exports": ["export"],
    "io.load": ["read_records", "read_topography"],
    "io.picks": ["read_picks", "write_picks"],
    "io.records": ["ReadOptions"],
    "io.results": ["read_result"],
    "io.volume": ["read_image"],
    "moveout.events": ["find_events"],
    "moveout.types": ["MoveoutOptions"],
    "moveout.picks": ["events_to_picks"],
    "phases.classify": ["classify_phases"],
    "phases.types": ["PhaseOptions"],
    "phases.layered": ["layered_times"],
    "picking.consistency": ["network_candidates"],
    "picking.examples": ["Example", "SyntheticGathers"],
    "picking.finetuning": ["fine_tune"],
    "picking.first_breaks": ["pick"],
    "picking.network": ["OnsetNetwork", "Panel", "Scores"],
    "picking.panels": ["PickOptions"],
    "picking.picker": ["Picker"],
    "picking.training": ["train"],
    "report.image": ["write_image"],
    "report.phases": ["write_phases"],
    "report.result": ["write_result"],
    "synthetic.surveys": ["synthetic_survey"],
    "tomogram": ["Tomogram"],
    "traveltime.operator": ["Traveltimes", "traveltimes"],
    "workflow": ["run"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["__version__"]
__all__.extend(sorted(_HOMES))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchtomo' has no attribute {name!r}")
    return getattr(import_module(f"torchtomo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
