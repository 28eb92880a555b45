"""Give a model the hidden nodes of its fields, with which a dense precision like BYM2's is sparse.

Each product with the dense one is a solve, which every program would compile anew.
"""

import copy
import itertools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxgmrf._pytree import assign, knows
from jaxgmrf.fields.combinations import joined
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.operators.algebra import Scaled, SideBySide, scale_of, unscaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import hidden_field_of
from jaxgmrf.problem.marginal import Latent
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.composite import blocks_of
from jaxgmrf.routes.hidden import selection
from jaxgmrf.routes.request import Request

Model = TypeVar("Model", bound=Any)


def exposed(model: Model, request: Request) -> tuple[Model, Operator | None]:
    """The same distribution of the data, and the map from its nodes to the old ones.

    With nothing hidden, or if the result would not be factorised, it is the model itself and None.
    """
    precision, dtype = model.field.precision, model.field.mean.dtype
    blocks = list(blocks_of(precision) or (precision,))
    if not any(knows(hidden_field_of, unscaled(block)) for block in blocks):
        return model, None
    size, sizes = model.field.size, [block.shape[0] for block in blocks]
    with jax.ensure_compile_time_eval():
        maps: list[Operator] = [Diagonal(jnp.ones((), dtype), size)]
        for index, start in enumerate(itertools.accumulate(sizes[:-1], initial=0)):
            if (hidden := unscaled(blocks[index])._hidden_field()) is not None:
                scale = scale_of(blocks[index])
                blocks[index] = Diagonal(scale / hidden.noise_variance, sizes[index])
                blocks.append(Scaled(scale, hidden.precision))
                maps.append(Scaled(hidden.weight, selection(start, sizes[index], size, dtype).T))
        whole, lift = joined([GMRF(block) for block in blocks]), SideBySide(tuple(maps))
        field = assign(whole, mean=jnp.pad(model.field.mean, (0, whole.size - size)))
        design, sd = model.A @ lift, jnp.ones(model.size, dtype)
    request = request.but(design=request.design and request.design @ lift)
    if Workspace(Latent(field.precision, design, sd, model.method), request).iterating():
        return model, None
    return assign(copy.copy(model), field=field, A=design, _components=None), lift
