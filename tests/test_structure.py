"""Each subpackage lists in `__all__` the modules that the rest of the package may import."""

import ast
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]


def outside_imports():
    """Yield the package, the name of the module and the importer, for imports from outside."""
    for path in (ROOT / "retinobids").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("retinobids."):
                source = ROOT.joinpath(*node.module.split("."))
                named = [source / each.name for each in node.names] if source.is_dir() else [source]
                for module in named:
                    if not path.is_relative_to(module.parent):
                        package = ".".join(module.parent.relative_to(ROOT).parts)
                        yield package, module.name, path.relative_to(ROOT).as_posix()


def test_subpackages_are_used_through_their_interfaces():
    unlisted = {
        f"{importer} imports {package}.{name}"
        for package, name, importer in outside_imports()
        if name not in getattr(import_module(package), "__all__", ())
    }
    assert unlisted == set()
