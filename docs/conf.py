"""Sphinx configuration. The build runs the tutorials, and needs no network."""

import os
from importlib.metadata import version as installed_version

os.environ["MNE_TQDM"] = "off"

project = "mne-calderon"
copyright = "2026, The mne-calderon developers"
release = installed_version("mne-calderon")
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
templates_path = ["_templates"]
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "auto_tutorials",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "abort_on_example_error": True,
}
