"""Imports point one way: down the list in docs/architecture.md."""

import ast
from pathlib import Path

import pnpd_torch

LAYERS = [
    {"__main__"},
    {"cli"},
    {"paper", "learning", "viewer"},
    {"pictures"},
    {"files"},
    {"restore"},
    {"blind", "defects"},
    {"priors"},
    {"solvers"},
    {"fused", "psfs"},
    {"iteration"},
    {"operators", "regularizers"},
    {"schedules", "kernels"},
    {"batches", "masks", "validation"},
    {"tracking"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def test_a_module_imports_only_from_its_own_package_and_from_lower_layers():
    root, edges = Path(pnpd_torch.__file__).parent, set()
    for file in root.rglob("*.py"):
        importer = file.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pnpd_torch."):
                edges.add((importer, node.module.split(".")[1]))
    assert ("solvers", "operators") in edges
    assert [(a, b) for a, b in edges if a != b and DEPTH[a] >= DEPTH[b]] == []


def test_no_module_uses_anothers_private_members():
    allowed = {
        "_replace",
        "_fields",
        "_asdict",
        "_exit",
        "_ArgumentGroup",
    }  # the standard library's
    found = []
    for file in Path(pnpd_torch.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        used = [alias.name for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names]
        used += [
            n.attr
            for n in nodes
            if isinstance(n, ast.Attribute) and ast.unparse(n.value) not in ("self", "cls")
        ]
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        private = {name for name in used if name[0] == "_" and name[:2] != "__"}
        found += [(file.name, name) for name in private - allowed - own]
    assert found == []
