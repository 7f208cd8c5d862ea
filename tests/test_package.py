"""The package's shape: imports point one way, and every public name is documented."""

import ast
import dataclasses
import importlib.util
import re
from pathlib import Path

import sattjax as sj

SOURCE = Path(sj.__file__).parent
LAYERS = [
    "core",
    "_errors",
    "_phrases",
    "_checks",
    "_limits",
    "_runtime",
    "_reading",
    "_formulas",
    "_front",
    "_storage",
    "_edges",
    "_results",
    "_api",
    "__init__",
    "_cli",
    "__main__",
]


def layer(module):
    return LAYERS.index([*module.split("."), "__init__"][1])


def test_imports_point_one_way():
    for path in SOURCE.rglob("*.py"):
        module = ".".join(["sattjax", *path.relative_to(SOURCE).with_suffix("").parts])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), module.rpartition(".")[0]
                )
                names = [
                    f"{base}.{a.name}" if base == "sattjax" and a.name in LAYERS else base
                    for a in node.names
                ]
            for name in names:
                if name.startswith("sattjax"):
                    assert layer(name) <= layer(module), f"{module} imports {name}"
                    skips = (
                        "_front" not in module
                        and name.startswith("sattjax.core")
                        and layer(module) > 0
                    )
                    assert not skips or module == "sattjax.__init__", f"{module} skips the front"
                elif layer(module) == 0:
                    assert name.split(".")[0] not in ("pandas", "scipy", "os", "warnings"), module


def test_every_public_name_is_in_the_reference():
    words = set(
        re.findall(r"\w+", (Path(__file__).parent.parent / "docs/api.md").read_text("utf-8"))
    )
    public = {name: getattr(home, name) for home in (sj, sj.core) for name in home.__all__}
    names = set(public)
    for name in ("Fit", "Bootstrap", "EffectModel", "Contrast", "Diagnostics", "Summary"):
        kind = public[name]
        fields = (
            [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        )
        names |= {member for member in [*vars(kind), *fields] if not member.startswith("_")}
    assert names - words == set()
    assert all(value.__doc__ for value in public.values())
