"""The modules in which pickles from earlier releases look for classes that have moved since.

Two more have moved: `numpyro.auxiliary` must go on importing `Anchor`, and `inference.covariates`
`ColumnNames`.
"""

import sys

from jaxgmrf import _records
from jaxgmrf.powers import fractional

sys.modules["jaxgmrf.linalg.records"] = _records
sys.modules["jaxgmrf.linalg.fractional"] = fractional
