"""Sphinx configuration."""

import pylops_tensor

project = "pylops-tensor"
author = "The pylops-tensor developers"
project_copyright = "2026, " + author
release = pylops_tensor.__version__

extensions = ["sphinx.ext.autodoc", "numpydoc", "myst_parser", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
html_theme_options = {"page_width": "1200px"}
myst_heading_anchors = 3

autodoc_mock_imports = ["mpi4py", "pylops_mpi"]
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
default_role = "py:obj"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "gallery",
    "filename_pattern": r"[\\/](?!distributed)\w+\.py$",  # that one needs mpiexec
    "download_all_examples": False,
    "abort_on_example_error": True,
}
