import ast
from pathlib import Path

import torchtomo

# Each part may import only from those after it.
LAYERS = "__main__ cli review workflow report io imaging phases inversion picking moveout synthetic tomogram traveltime"
LAYERS = [
    *LAYERS.split(),
    "data",
    "numerics",
    "layout",
    "drawing",
    "output_processes",
    "progress",
    "paths",
    "errors",
    "version",
]


def test_imports_point_down():
    root = Path(torchtomo.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchtomo"):
                for name in node.names:
                    other = f"{node.module}.{name.name}".split(".")[1]
                    assert LAYERS.index(other) >= LAYERS.index(own), f"{path} imports {node.module}"


def test_every_public_name_exists_and_none_is_shadowed_by_a_module():
    for name in torchtomo.__all__:
        assert callable(getattr(torchtomo, name)) or name == "__version__"
