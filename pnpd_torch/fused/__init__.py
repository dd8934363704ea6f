"""Faster twins of the plain parts, for the CPU. Each keeps its buffers to itself.

Numba is imported when a part is first built, so users of other devices never pay for it.
"""
