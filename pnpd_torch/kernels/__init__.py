"""The loops behind the fused parts, written with Numba, and the arrays that they work on."""
