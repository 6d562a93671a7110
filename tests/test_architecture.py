"""The package's parts, and its files, depend on each other in one direction only."""

import ast
import graphlib
from pathlib import Path

import torchtomo

ROOT = Path(torchtomo.__file__).parent
# Each part may import only from those after it.
PARTS = """
    __main__ cli doctor review workflow report io columns joint imaging phases inversion moveout
    picking ransac synthetic tomogram strata traveltime data numerics layout drawing
    output_processes progress paths errors version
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


def test_imports_point_down():
    def level(module):
        return PARTS.split().index(module.split(".")[1])

    upward = [(a, b) for a in MODULES for b in imported_by(a) if level(b) < level(a)]
    assert upward == []


def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(imported_by(module)) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)
