"""The package's shape: imports point one way, and every public name is documented."""

import ast
import dataclasses
import importlib.util
import re
from pathlib import Path

import sattjax as sj
from sattjax.core._methods import METHODS

SOURCE = Path(sj.__file__).parent
#: Bottom up. A module imports only from its own folder and those before it.
LAYERS = [
    *("core._kernels", "core._sample", "core._regression", "core._matching", "core._splits"),
    *("core._tuned", "core._inference", "core._drift", "core._methods", "core"),
    *("_errors", "_limits", "_checks", "_runtime"),
    "_reading",
    *("_formulas", "_data", "_screening", "_estimation", "_diagnostics", "_effects", "_display"),
    *("_storage", "_results", "_api", "__init__", "_cli", "__main__"),
]
HELPERS = {"_errors", "_limits", "_checks"}
MODULES = {
    ".".join(["sattjax", *path.relative_to(SOURCE).with_suffix("").parts]): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in SOURCE.rglob("*.py")
}


def layer(module):
    """The folder that a module or a name in it belongs to."""
    inside = (name for name in LAYERS if f"{module}.".startswith(f"sattjax.{name}."))
    return next(inside, "__init__")


def imports(module):
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            name = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(name, module.rpartition(".")[0])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def layers_used(module):
    return {layer(name) for name in imports(module) if name.startswith("sattjax.")}


def test_imports_point_one_way():
    for module in MODULES:
        assert layer(module) != "__init__" or module == "sattjax.__init__", f"{module} has no place"
        for used in layers_used(module):
            assert LAYERS.index(used) <= LAYERS.index(layer(module)), f"{module} imports {used}"


def test_kernels_and_the_runtime_import_no_statistics():
    allowed = {"core._kernels": set(), "_runtime": {"core._kernels", *HELPERS}}
    for module in MODULES:
        if layer(module) in allowed:
            assert layers_used(module) <= {layer(module), *allowed[layer(module)]}, module


def test_the_core_has_no_frames_files_or_warnings():
    for module in (name for name in MODULES if name.startswith("sattjax.core")):
        assert not {name.split(".")[0] for name in imports(module)} & {"pandas", "os", "warnings"}


def public_members(kind):
    return {name for name in vars(kind) if not name.startswith("_")}


def test_no_module_sets_a_constant_twice():
    """The second value would quietly replace the first, and neither ruff nor mypy says so."""
    for path in SOURCE.rglob("*.py"):
        names = [
            name.id
            for statement in ast.parse(path.read_text("utf-8")).body
            if isinstance(statement, ast.Assign)
            for name in ast.walk(statement.targets[0])
            if isinstance(name, ast.Name) and isinstance(name.ctx, ast.Store)
        ]
        assert len(names) == len(set(names)), path


def test_every_public_name_is_in_the_reference():
    docs = Path(__file__).parent.parent / "docs"
    names = {*sj.__all__, *(f"core.{name}" for name in sj.core.__all__)} - {"core"}
    pages = "".join(page.read_text("utf-8") for page in docs.glob("api-*.md"))
    assert set(re.findall(r"^\.\. auto\w+:: sattjax\.(\S+)$", pages, re.M)) == names

    listed = set(re.findall(r"`(?:sj\.)?([\w.]+)`", (docs / "api.md").read_text("utf-8")))
    for kind in (sj.Fit, sj.Fits, sj.EffectModel):
        names |= {f"{kind.__name__}.{member}" for member in public_members(kind)}
    assert names - listed == set()


def test_every_public_name_has_a_docstring():
    """The reference shows a member only if it has one, and a field only if its class names it."""
    public = [getattr(home, name) for home in (sj, sj.core) for name in home.__all__]
    assert all(value.__doc__ for value in public)
    for kind in filter(dataclasses.is_dataclass, public):
        fields = {f.name for f in dataclasses.fields(kind) if not f.name.startswith("_")}
        described = " ".join(base.__doc__ or "" for base in kind.__mro__)
        assert [name for name in fields if name not in described] == []
        assert all(getattr(kind, name).__doc__ for name in public_members(kind) - fields)


#: Names that say which method is running, or whether there is drift.
METHOD_WORDS = re.compile(
    r"[Dd]rift|robust|conventional|cross_check|method(?!_of)|METHODS|^Feature$|Tiled|needs_cov",
)
#: Such names that are something else: other libraries' methods, rdrobust, and a kind of axis.
OTHER_USES = (
    "sattjax._data.study",
    "sattjax._effects.sample_weights",
    "sattjax._checks",
    "sattjax._formulas",
    "sattjax._diagnostics.local",
    "sattjax._display.axes",
)
#: These ask whether the user gave a number for ``drift`` or ``drifts``, not what the method is.
ARGUMENT_GIVEN = re.compile(r"(given\['drift'\]|self\.drift|drifts?) is( not)? None")
ARGUMENT_MODULES = ("settings", "_arguments", "._bootstrap", "_estimation.drift")


def conditions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While):
            yield node.test
        elif isinstance(node, ast.comprehension):
            yield from node.ifs
        elif isinstance(node, ast.Match):
            yield node.subject


def flags(tree):
    """The local names that are set to a condition on the method."""
    return {
        node.targets[0].id
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name)
        if isinstance(node.value, ast.Compare | ast.BoolOp | ast.UnaryOp)
        if asks_about_the_method(node.value, ())
    }


def asks_about_the_method(condition, flags):
    """By the words in its names, attributes and strings. Comparing sizes is not asking."""
    if isinstance(condition, ast.Compare) and isinstance(
        condition.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE
    ):
        return False
    for node in ast.walk(condition):
        if isinstance(node, ast.Constant) and node.value in (*METHODS, "function", "drift"):
            return True
        name = getattr(node, "id", getattr(node, "attr", ""))
        if name in flags or METHOD_WORDS.search(name):
            return True
    return False


def branches_on_the_method():
    for module in sorted(name for name in MODULES if not name.startswith(OTHER_USES)):
        own = flags(MODULES[module])
        for condition in conditions(MODULES[module]):
            text = ast.unparse(condition)
            is_argument = module.endswith(ARGUMENT_MODULES) and ARGUMENT_GIVEN.fullmatch(text)
            if asks_about_the_method(condition, own) and not is_argument:
                yield module, text


def test_few_branches_ask_about_drift_or_the_method():
    asking = list(branches_on_the_method())
    listed = "\n".join(f"{module}: {text}" for module, text in asking)
    assert len(asking) <= 50 and len({module for module, _ in asking}) <= 20, listed
