"""Imports point one way, and the public surface is what the manual says."""

import ast
import re
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import mne_calderon as mc

PACKAGE = Path(mc.__file__).parent
ARCHITECTURE = Path(__file__).parents[1] / "docs" / "architecture.md"
# Every folder of the package. A module imports only from its own and from earlier ones.
LAYERS = """
    _core.runtime _core.geometry _core.scalp _core.inspection _core.repair _core.openings
    _core.operators _core.solvers _core.formulation _core.sensors
    _adapter.base _adapter.model _adapter.channels _adapter.sources _adapter.outputs
    _anatomy.images _anatomy.folders _anatomy.registration _anatomy.segmentation
    _anatomy.labels _anatomy.mesher _anatomy.meshing _anatomy.regions _anatomy.subjects
    _anatomy.overlays
    _placement.caps _placement.files _placement.checks _placement.placing
    _api analytic viz _report _cohort _cohort.bids _cli
""".split()  # noqa: SIM905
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
        (len(name), i)
        for i, name in enumerate(LAYERS)
        if f"{module}.".startswith(f"{name}.")
    )[1]


def test_every_folder_is_ordered_and_explained():
    folders = {
        ".".join(path.relative_to(PACKAGE).parent.parts)
        for path in PACKAGE.rglob("[!_]*.py")
    }
    assert folders | {"analytic", "viz"} == {"", *LAYERS}
    table = re.findall(r"^\| `([\w/]+?)(?:\.py)?` \|", ARCHITECTURE.read_text(), re.M)
    assert [name.replace("/", ".") for name in table[: len(LAYERS)]] == LAYERS[::-1]


def test_the_architecture_page_names_only_files_that_exist():
    paths = re.findall(r"`(_\w+/[\w/]+\.py)`", ARCHITECTURE.read_text())
    assert paths and [path for path in paths if not (PACKAGE / path).is_file()] == []


def test_a_shared_name_has_one_meaning():
    homes = defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                homes[node.name].add(path)
            elif isinstance(node, ast.Assign):
                for target in ast.walk(node.targets[0]):
                    if isinstance(target, ast.Name):
                        homes[target.id].add(path)
    assert len(homes) > 1000
    assert [n for n, paths in homes.items() if n[0] != "_" and len(paths) > 1] == []


def test_only_its_own_module_reaches_into_a_bem():
    users = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if re.search(r"(?<!self)\._solver\b", path.read_text(encoding="utf-8"))
    }
    assert users == {"_api/bem.py"}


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
    assert users == {"_adapter.base.private_mne"}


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
