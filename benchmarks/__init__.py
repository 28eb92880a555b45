"""Timings beside peers, and checks against exact answers. See docs/performance.md."""

import os

import jax

# CHOLMOD's own OpenMP threads fight OpenBLAS's, and it is faster without them.
os.environ.setdefault("OMP_THREAD_LIMIT", "1")
jax.config.update("jax_enable_x64", True)
