"""What a matrix is: its product with vectors, and whatever else it knows about itself."""

from jaxgmrf.operators import arithmetic
from jaxgmrf.operators.base import Operator

Operator._algebra = arithmetic
