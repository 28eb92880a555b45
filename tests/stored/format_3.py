"""How format_3.pickle.gz and saved_8603584.jaxgmrf were written. They are never remade.

PYTHONPATH=<commit 8603584>:. python tests/stored/format_3.py tests/stored
"""

import gzip
import pickle
import sys
from pathlib import Path

import jax

import jaxgmrf as jg
from tests.stored import saved

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    from tests.stored import write_format_2

    folder, items = Path(sys.argv[1]), saved.with_numbers()
    jg.save(folder / "saved_8603584.jaxgmrf", items)
    stored = {"items": items, "chain": write_format_2.chain()}
    (folder / "format_3.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored, protocol=4)))
