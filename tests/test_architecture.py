"""Imports point one way, and the public surface is what the manual says."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import mne_calderon as mc

PACKAGE = Path(mc.__file__).parent
# A module may import from its own layer and from those before it.
LAYERS = [
    "_core.runtime",
    "_core.geometry",
    "_core.inspection",
    "_core.repair",
    "_core.openings",
    "_core.images",
    "_core.labels",
    "_core.meshing",
    "_core.caps",
    "_core.operators",
    "_core.solvers",
    "_core.formulation",
    "_core.sensors",
    "_adapter",
    "_api",
    "",
    "_report",
    "_cohort",
    "_cli",
]
ENTRY_POINTS = {"__init__", "__main__"}


def imports():
    """Yield (module, the dotted name that it imports), both without our prefix."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        package = ".".join(("mne_calderon", *parts[:-1]))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = ""
                if isinstance(node, ast.ImportFrom):
                    base = (
                        resolve_name("." * node.level + (node.module or ""), package)
                        + "."
                    )
                for alias in node.names:
                    yield ".".join(parts), base + alias.name


def layer(module):
    return max(
        (len(name), i) for i, name in enumerate(LAYERS) if module.startswith(name)
    )[1]


def test_imports_point_one_way():
    own = [
        (m, n.removeprefix("mne_calderon."))
        for m, n in imports()
        if n.startswith("mne_calderon.")
    ]
    assert len(own) > 100
    assert [
        (m, n) for m, n in own if m not in ENTRY_POINTS and layer(n) > layer(m)
    ] == []
    heads = ("_core.geometry", "_core.operators")
    assert [
        (m, n) for m, n in own if m.startswith("_core.solvers") and n.startswith(heads)
    ] == []


def test_the_core_never_imports_mne():
    users = {module for module, name in imports() if name.split(".")[0] == "mne"}
    assert users and not [module for module in users if module.startswith("_core")]


def test_private_mne_names_are_in_one_module():
    users = {
        module for module, name in imports() if name.startswith("mne.") and "._" in name
    }
    assert users == {"_adapter.private_mne"}


def test_the_manual_lists_the_public_names():
    manual = (Path(__file__).parents[1] / "docs" / "api.rst").read_text().split()
    assert {name for name in vars(mc) if name[0] != "_"} - {"viz"} == set(mc.__all__)
    public = [name for name in mc.__all__ if name != "analytic"]
    public += [
        f"{name}.{item}"
        for name in ("analytic", "viz")
        for item in getattr(mc, name).__all__
    ]
    assert [name for name in public if name not in manual] == []
