"""The package's parts, and its files, depend on each other in one direction only."""

import ast
import graphlib
from pathlib import Path

import pytest

import torchtomo

ROOT = Path(torchtomo.__file__).parent
# Each part may import only from those after it.
PARTS = """
    __main__ cli doctor review adaptation absorption workflow report io columns joint imaging
    phases inversion moveout picking ransac synthetic tomogram strata traveltime data numerics
    layout drawing constrained output_processes progress paths errors version
"""
ROOMS_OF_THE_INVERSION = """
    invert sites results ensemble uncertainty methods problem grounds callback keys blocks terms
    survey solver options
"""
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imported_by(module):
    """Including what it imports inside functions, or only for type checking."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchtomo"):
            for name in node.names:
                submodule = f"{node.module}.{name.name}"
                yield submodule if submodule in MODULES else node.module


@pytest.mark.parametrize(
    ("package", "order"), [("torchtomo.", PARTS), ("torchtomo.inversion.", ROOMS_OF_THE_INVERSION)]
)
def test_imports_point_down(package, order):
    def level(module):
        return order.split().index(module.removeprefix(package).split(".")[0])

    imports = [(a, b) for a in MODULES for b in imported_by(a)]
    inside = [(a, b) for a, b in imports if a.startswith(package) and b.startswith(package)]
    assert inside
    assert [(a, b) for a, b in inside if level(b) < level(a)] == []


def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(imported_by(module)) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)
