"""Keeping the long arrays of a grid in slabs, so that no device holds a whole one.

A verb that is marked `slabwise` looks for such a grid among its arguments. While it runs, an array
is long if it has an axis for the grid's nodes. Long constants then wait on the host, where they can
be checked, and each program takes and gives its long arrays in slabs.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Result = TypeVar("Result")
Verb = TypeVar("Verb", bound=Callable[..., Any])
#: Two or more devices by their numbers, which unlike the devices can be pickled; or None for one.
Devices = tuple[int, ...] | None

AXIS = "jaxgmrf"


def mesh_of(devices: Devices) -> Mesh | None:
    """None also within one device's share, and for a model stored where there were more."""
    if devices is None or AXIS in jax.sharding.get_abstract_mesh().manual_axes:
        return None
    present = {device.id: device for device in jax.devices()}
    if not set(devices) <= set(present):
        return None
    return Mesh(np.array([present[number] for number in devices]), (AXIS,))


def layout(mesh: Mesh, axis: int | None) -> NamedSharding:
    """That axis divided among the devices; or with None, the whole array on each."""
    return NamedSharding(mesh, PartitionSpec(*([] if axis is None else [None] * axis + [AXIS])))


class Slabs(NamedTuple):
    """A grid's shape, and the devices that share its first axis."""

    shape: tuple[int, ...]
    devices: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def axis_in(self, array: Any) -> int | None:
        """The axis to divide: of the nodes, perhaps several times over, or the grid's first."""
        if not isinstance(array, Array | np.ndarray) or array.dtype == jax.dtypes.float0:
            return None
        shape = array.shape if array.size else ()
        for axis, length in enumerate(shape):
            if length % self.size == 0 or shape[axis : axis + len(self.shape)] == self.shape:
                return axis
        return None


_current = contextvars.ContextVar[Slabs | None]("slabs", default=None)
_met = contextvars.ContextVar[list[Slabs] | None]("slabs_met", default=None)


def current_slabs() -> Slabs | None:
    """Those of the verb that is running, if their devices can be used here."""
    slabs = _current.get()
    return slabs if slabs and mesh_of(slabs.devices) else None


def _slabs_in(structure: Any) -> Iterator[Slabs]:
    """Those of the lattices and their patterns, which are among a tree's static parts."""
    _, static = structure.node_data() or (None, None)
    for part in static if isinstance(static, tuple) else ():
        lattice: Any = getattr(part, "lattice", part)
        if hasattr(lattice, "periodic") and lattice.devices:
            yield Slabs(lattice.shape, lattice.devices)
    for child in structure.children():
        yield from _slabs_in(child)


def slabs_of(*arguments: Any) -> Slabs | None:
    """Those of the largest grid that has any, among the arguments' operators."""
    found: list[Slabs] = []
    for argument in arguments if jax.device_count() > 1 else ():
        # A half-made instance cannot be flattened, nor a dict with keys of mixed types.
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            found += _slabs_in(jax.tree.structure(argument))
    return max(found, key=lambda slabs: slabs.size, default=None)


@contextlib.contextmanager
def working_in(slabs: Slabs | None) -> Iterator[None]:
    """With None, nothing changes."""
    if slabs and (met := _met.get()) is not None:
        met.append(slabs)
    token = _current.set(slabs or _current.get())
    try:
        yield
    finally:
        _current.reset(token)


def with_slabs_met(function: Callable[[], Result]) -> tuple[Result, Slabs | None]:
    """The result, and the slabs that were worked in. Only a run shows a user's function's grid."""
    token = _met.set(met := list[Slabs]())
    try:
        return function(), met[-1] if met else _current.get()
    finally:
        _met.reset(token)


def slabwise(verb: Verb) -> Verb:
    """The verb, in its arguments' slabs. Any `devices` that it is given share vectors instead."""

    @functools.wraps(verb)
    def run(*args: Any, **kwargs: Any) -> Any:
        if jax.device_count() == 1 or kwargs.get("devices") is not None:
            return verb(*args, **kwargs)
        with working_in(slabs_of(*args, *kwargs.values())):
            return verb(*args, **kwargs)

    return run  # type: ignore[return-value]


def is_long(array: Any) -> bool:
    """Whether it belongs in the current slabs."""
    return (slabs := current_slabs()) is not None and slabs.axis_in(array) is not None


def fetched(array: Any) -> np.ndarray:
    """A concrete array on the host. Other hosts' parts pass through the devices one at a time."""
    if not isinstance(array, Array) or array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    sharding: Any = array.sharding
    whole, mesh = np.empty(array.shape, array.dtype), sharding.mesh
    places = sharding.devices_indices_map(array.shape)
    with jax.core.eval_context():
        for number, device in enumerate(mesh.devices.flat):
            whole[places[device]] = _shared_part(array, number, sharding)
    return whole


@functools.partial(jax.jit, static_argnums=2)
def _shared_part(array: Array, number: Any, sharding: NamedSharding) -> Array:
    axes = sharding.mesh.axis_names

    def local(part: Array, number: Array) -> Array:
        own = jnp.where(jax.lax.axis_index(axes) == number, part, jnp.zeros_like(part))
        return jax.lax.psum(own, axes).astype(part.dtype)

    specs: Any = {"in_specs": (sharding.spec, PartitionSpec()), "out_specs": PartitionSpec()}
    return jax.shard_map(local, mesh=sharding.mesh, check_vma=False, **specs)(array, number)
