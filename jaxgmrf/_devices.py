"""Sharing work among devices, through JAX's own sharding."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxgmrf._checks import as_count

#: Two or more devices by their numbers, which unlike the devices can be pickled; or None for one.
Devices = tuple[int, ...] | None

_AXIS = "jaxgmrf"


def as_devices(devices: Any) -> Devices:
    """From a list of JAX devices, or the number of them to use."""
    if devices is None:
        return None
    if not isinstance(devices, list | tuple | np.ndarray):
        if (count := as_count(devices, "devices")) > jax.device_count():
            raise ValueError(f"devices is {count}, but JAX has {jax.device_count()}. Use fewer.")
        devices = jax.devices()[:count]
    chosen = list(np.ravel(devices))
    if not chosen or len(set(chosen)) < len(chosen) or not set(chosen) <= set(jax.devices()):
        raise ValueError("devices must be a number, or distinct items of jax.devices().")
    if len(chosen) == 1 and chosen != jax.local_devices()[:1] and jax.process_count() == 1:
        raise ValueError("To work on one other device, use jax.default_device, not devices=.")
    return tuple(device.id for device in chosen) if len(chosen) > 1 else None


def count_of(devices: Devices) -> int:
    return 1 if devices is None else len(devices)


def _mesh(devices: Devices) -> Mesh | None:
    """None also within one device's share, and for a model stored where there were more."""
    if _AXIS in jax.sharding.get_abstract_mesh().manual_axes:
        return None
    present = {device.id: device for device in jax.devices()}
    if devices is None or not set(devices) <= set(present):
        return None
    return Mesh(np.array([present[number] for number in devices]), (_AXIS,))


def are_present(devices: Devices) -> bool:
    """Whether there are several devices to use."""
    return _mesh(devices) is not None


def by_slabs(
    devices: Devices,
    function: Callable[..., Array],
    array: Array,
    halo: int,
    periodic: bool,
    slabs: Any = (),
    shared: Any = (),
) -> Array:
    """`function(rows, place, slabs, shared)` on each device, with the results stacked.

    `rows` is the device's slab of the array's first axis, with `halo` rows from each neighbour, or
    zeros at an end. `place` is its number. The arrays in `slabs` are divided in the same way.
    """
    mesh = _mesh(devices)
    assert mesh is not None
    onward = [(i, (i + 1) % mesh.size) for i in range(mesh.size - (not periodic))]

    def local(rows: Array, *others: Any) -> Array:
        if halo:
            before = jax.lax.ppermute(rows[-halo:], _AXIS, onward)
            after = jax.lax.ppermute(rows[:halo], _AXIS, [pair[::-1] for pair in onward])
            rows = jnp.concatenate([before, rows, after])
        return function(rows, jax.lax.axis_index(_AXIS), *others)

    split = PartitionSpec(_AXIS)
    specs = {"in_specs": (split, split, PartitionSpec()), "out_specs": split}
    return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(array, slabs, shared)  # type: ignore[call-overload]


def split_along(array: Array, devices: Devices, axis: int | None = 0) -> Array:
    """The array, with an axis divided among the devices; or with None, whole on each."""
    if (mesh := _mesh(devices)) is None:
        return array
    layout = NamedSharding(mesh, PartitionSpec(*([] if axis is None else [None] * axis + [_AXIS])))
    return jax.lax.with_sharding_constraint(array, layout)


def across(
    devices: Devices, function: Callable[..., Any], shared: Any, *arrays: Array, fixed: tuple = ()
) -> Any:
    """`function(shared, *arrays, *fixed)`, with the arrays' last axis shared out.

    Each device iterates on its own. Results have that axis last too, or are single numbers, of
    which the largest is kept. Every device gets all the results.
    """
    if _mesh(devices) is None or arrays[0].shape[-1] < 2:
        return function(shared, *arrays, *fixed)
    return _across(devices, function, fixed, shared, arrays)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _across(
    devices: Devices, function: Callable[..., Any], fixed: tuple, shared: Any, arrays: tuple
) -> Any:
    mesh, count = _mesh(devices), arrays[0].shape[-1]
    assert mesh is not None
    shapes = jax.eval_shape(lambda *inputs: function(*inputs, *fixed), shared, *arrays)

    def last_axis(array: Any) -> PartitionSpec:
        return PartitionSpec(*[None] * (array.ndim - 1), _AXIS)

    def padded(array: Array) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -count % mesh.size)], "edge")

    def joined(result: Array, shape: Any) -> Array:
        whole = split_along(result, devices, None)
        return whole[..., :count] if shape.ndim else whole.max()

    results = jax.shard_map(
        lambda *inputs: jax.tree.map(jnp.atleast_1d, function(*inputs, *fixed)),
        mesh=mesh,
        in_specs=(PartitionSpec(), *map(last_axis, arrays)),
        out_specs=jax.tree.map(last_axis, shapes),
        check_vma=False,
    )(shared, *map(padded, arrays))
    return jax.tree.map(joined, results, shapes)
