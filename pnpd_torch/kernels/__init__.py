"""Fused CPU code: faster forms of single steps of the solvers' loop, written with Numba."""
