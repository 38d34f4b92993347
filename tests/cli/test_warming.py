import ast
import importlib
from pathlib import Path

import xautocorr

PACKAGE = Path(xautocorr.__file__).parent


def test_compiling_ahead_reaches_every_compiled_function(cli):
    folder = Path(cli("compile").err.rpartition("the cache is in ")[2].strip())
    for module in ("kernel", "screening", "knots"):
        assert any(folder.rglob(f"{module}.*.nbi"))
    found = {}
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if "compiled" in map(ast.unparse, getattr(node, "decorator_list", [])):
                module = importlib.import_module(".".join(parts))
                found[node.name] = bool(getattr(module, node.name).cache_folder)
    assert len(found) > 10
    assert [name for name, is_built in found.items() if not is_built] == []
