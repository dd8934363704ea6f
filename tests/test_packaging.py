import ast
import re
import subprocess
import sys
from importlib.metadata import packages_distributions, version
from pathlib import Path

import pnpd_torch

ROOT = Path(__file__).parents[1]


def plain(name):
    return re.sub(r"[-_.]+", "-", name).lower()


def test_the_version_is_the_installed_one():
    assert pnpd_torch.__version__ == version("pnpd-torch")


def test_all_that_is_imported_is_declared_with_a_lower_bound():
    bounds = subprocess.check_output([sys.executable, "-S", ".ci/lowest.py"], cwd=ROOT, text=True)
    declared = {plain(line.partition("==")[0]) for line in bounds.split()}
    declared.add("distributed")  # an extra of dask, which fixes its version
    imported = set()
    for file in (ROOT / "pnpd_torch").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    imported -= {"pnpd_torch", *sys.stdlib_module_names}
    # The window's packages need not be installed, and are named as their modules are.
    sources = {name: [name] for name in ("magicgui", "napari", "qtpy")} | packages_distributions()
    assert "llvmlite" in imported
    assert [name for name in imported if not declared & set(map(plain, sources[name]))] == []
