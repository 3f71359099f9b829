"""Every public function, class and method has an example, and the examples work.

Each docstring runs on its own, in a folder with small stand-ins for a user's files. Lines
marked ``+SKIP`` take too long to run, so their names and arguments are checked instead.
"""

import ast
import builtins
import doctest
import inspect
import re
import shutil
from operator import attrgetter
from pathlib import Path
from unittest.mock import create_autospec

import mne
import numpy as np
import pytest
from helpers import magnetometers, sources, spiral
from matplotlib import pyplot as plt
from phantoms import ball_aseg, four_spheres

import mne_calderon as mc

pytestmark = pytest.mark.usefixtures("shared_matrices")


def public_names():
    names = [name for name in mc.__all__ if name != "analytic"]
    for module in ("analytic", "viz"):
        names += [f"{module}.{name}" for name in getattr(mc, module).__all__]
    return names


def public_methods():
    return [
        f"{name}.{member}"
        for name in public_names()
        if inspect.isclass(owner := attrgetter(name)(mc))
        for member, value in vars(owner).items()
        if inspect.isfunction(value) and not member.startswith("_")
    ]


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("user")
    four_spheres(4.0).to_filename(folder / "labels.nii.gz")
    ball_aseg().to_filename(folder / "aseg.mgz")
    radii = 0.08, 0.086, 0.092
    surfs = mc.analytic.sphere_surfaces(radii, (0.3, 0.006, 0.3), ico=2)
    for name, surf in zip(("inner_skull", "outer_skull", "outer_skin"), surfs):
        mne.write_surface(folder / f"{name}.surf", 1e3 * surf["rr"], surf["tris"])
    shutil.copytree(folder, folder / "sub-01/bem", ignore=shutil.ignore_patterns("*z"))
    model = mne.make_bem_model("sub-01", ico=None, subjects_dir=folder)
    mne.write_bem_surfaces(folder / "sub-01-bem.fif", model)
    mne.write_trans(folder / "sub-01-trans.fif", mne.Transform("head", "mri"))
    sources(0.05 * spiral(10)).save(folder / "sub-01-src.fif")
    for run in (1, 2):
        info = magnetometers(0.12 * spiral(30), spiral(30))
        info["dev_head_t"]["trans"][0, 3] = 0.002 * run
        mne.io.RawArray(np.zeros((30, 1)), info).save(folder / f"run-{run}_raw.fif")
    cap = mne.channels.make_standard_montage("biosemi32").get_positions()
    rows = cap["ch_pos"] | dict(Nasion=cap["nasion"], LPA=cap["lpa"], RPA=cap["rpa"])
    lines = [",".join([name, *map(str, 1e3 * at)]) for name, at in rows.items()]
    (folder / "electrodes.csv").write_text("\n".join(["name,x,y,z", *lines]))
    return folder


def check_without_running(source, known):
    """Require that names exist and arguments bind. Add the new names to ``known``."""
    nodes = list(ast.walk(ast.parse(source)))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    known |= {name.id: None for name in names if isinstance(name.ctx, ast.Store)}
    undefined = {name.id for name in names} - {*known, *dir(builtins)}
    assert not undefined, (
        f"{source} uses {undefined}, which the example does not define"
    )

    def find(node):
        root, _, path = ast.unparse(node).partition(".")
        if known.get(root) is not None and re.fullmatch(r"[\w.]+", path):
            return attrgetter(path)(known[root])

    for node in nodes:
        if isinstance(node, ast.Attribute):
            find(node)
        elif isinstance(node, ast.Call) and (function := find(node.func)):
            keywords = {keyword.arg: None for keyword in node.keywords}
            inspect.signature(function).bind(*node.args, **keywords)
    match nodes[1]:  # a stand-in for a result, so that its use is checked too
        case ast.Assign(targets=[ast.Name(id=name)], value=ast.Call(func=called)):
            kind = getattr(find(called), "__annotations__", {}).get("return")
            if getattr(kind, "__module__", "").startswith("mne_calderon"):
                known[name] = create_autospec(kind, instance=True)
                known[name].configure_mock(
                    **dict.fromkeys(inspect.get_annotations(kind))
                )


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs/api.rst").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^   ([\w.]+)$", page, re.M)) == sorted(public_names())


@pytest.mark.parametrize("name", public_names() + public_methods())
def test_example(name, users_files, tmp_path, monkeypatch):
    text = inspect.getdoc(documented := attrgetter(name)(mc))
    section = text.partition("\nExamples\n--------\n")[2]
    test = doctest.DocTestParser().get_doctest(section, {}, name, name, 0)
    assert test.examples, (
        f"The docstring of {name} needs an Examples section, with its own imports. Add any "
        "file that it reads to users_files, or mark slow lines with '# doctest: +SKIP'."
    )
    if not inspect.isclass(documented):
        code = "".join(example.source for example in test.examples)
        assert f"{documented.__name__}(" in code, f"The example never calls {name}"
    cited = set(re.findall(r"\[(\d+)\]_", text))
    assert cited == set(re.findall(r"^\.\. \[(\d+)\]", text, re.M))

    monkeypatch.chdir(shutil.copytree(users_files, tmp_path / "user"))
    output = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    result = runner.run(test, out=output.append, clear_globs=False)
    plt.close("all")
    assert not result.failed, "".join(output)
    for example in test.examples:
        if example.options.get(doctest.SKIP):
            check_without_running(example.source, test.globs)


@pytest.mark.parametrize(
    "source, error",
    [
        ("mne_calderon.subject_heads('a')", AttributeError),
        ("mne_calderon.subject_head('a', t2='b')", TypeError),
        ("mne_calderon.make_subject('a')", TypeError),
        ("mne_calderon.subject_head(subject)", AssertionError),
        ("mne_calderon.subject_head('a'", SyntaxError),
        ("sweep.fits('a', 'b')", AttributeError),
        ("sweep.fit('a')", TypeError),
    ],
)
def test_a_skipped_line_is_still_checked(source, error):
    known = dict(mne_calderon=mc)
    check_without_running("sweep = mne_calderon.sweep_conductivity(1, 2, 3, 4)", known)
    with pytest.raises(error):
        check_without_running(source, known)
