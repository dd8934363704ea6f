"""Imports point one way: down the list in docs/architecture.md."""

import ast
from pathlib import Path

import pnpd_torch

LAYERS = [
    {"__main__"},
    {"cli"},
    {"paper", "learning"},
    {"files"},
    {"restore"},
    {"priors"},
    {"solvers"},
    {"fused", "psfs"},
    {"iteration"},
    {"operators", "regularizers"},
    {"schedules", "kernels"},
    {"batches", "validation"},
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
