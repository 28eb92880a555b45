"""Timings beside peers, and checks against exact answers. See docs/performance.md."""

import jax

jax.config.update("jax_enable_x64", True)
