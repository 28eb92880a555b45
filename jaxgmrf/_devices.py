"""Sharing work among devices, through JAX's own sharding."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxgmrf._checks import as_count
from jaxgmrf._host import in_jax, xp
from jaxgmrf._slabs import AXIS, current_slabs, layout, mesh_of
from jaxgmrf._slabs import Devices as Devices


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


def are_present(devices: Devices) -> bool:
    """Whether there are several devices to use."""
    return mesh_of(devices) is not None


def by_slabs(
    devices: Devices,
    function: Callable[..., Any],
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
    mesh = mesh_of(devices)
    assert mesh is not None
    onward = [(i, (i + 1) % mesh.size) for i in range(mesh.size - (not periodic))]

    def local(rows: Array, *others: Any) -> Array:
        if halo:
            before = jax.lax.ppermute(rows[-halo:], AXIS, onward)
            after = jax.lax.ppermute(rows[:halo], AXIS, [pair[::-1] for pair in onward])
            rows = jnp.concatenate([before, rows, after])
        return function(rows, jax.lax.axis_index(AXIS), *others)

    split = PartitionSpec(AXIS)
    specs = {"in_specs": (split, split, PartitionSpec()), "out_specs": split}
    return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(array, slabs, shared)  # type: ignore[call-overload]


def split_along(array: Array, devices: Devices, axis: int | None = 0) -> Array:
    """The array, with an axis divided among the devices; or with None, whole on each."""
    if (mesh := mesh_of(devices)) is None:
        return array
    return jax.lax.with_sharding_constraint(array, layout(mesh, axis))


def along_axes(step: Callable[[Array, int], Array], values: Array, axes: list[int]) -> Array:
    """`step(values, axis)` for each axis in turn. A step mixes values along that axis alone.

    For the first axis of a grid in slabs, the devices trade their slabs for bundles of whole lines.
    """
    slabs = current_slabs()
    if slabs is None or slabs.axis_in(values) != 0 or not axes:
        return functools.reduce(step, axes, values)

    def local(rows: Array, *_: Any) -> Array:
        rows = functools.reduce(step, [axis for axis in axes if axis], rows)
        if 0 not in axes:
            return rows
        flat = rows.reshape(len(rows), -1)
        lines = jnp.pad(flat, [(0, 0), (0, -flat.shape[1] % len(slabs.devices))])
        lines = step(jax.lax.all_to_all(lines, AXIS, 1, 0, tiled=True), 0)
        lines = jax.lax.all_to_all(lines, AXIS, 0, 1, tiled=True)
        return lines[:, : flat.shape[1]].reshape(rows.shape)

    return by_slabs(slabs.devices, local, values, 0, False)


def tall_qr(columns: Any) -> tuple[Any, Any]:
    """The reduced QR factors. Slabs are factorised apart, and then their triangles together."""
    if (slabs := current_slabs()) is None or slabs.axis_in(columns) != 0 or not in_jax(columns):
        return xp.linalg.qr(columns)

    def rotated(rows: Array, _: Array, own: Array, __: tuple) -> Array:
        return jnp.matmul(rows, own, precision="highest")

    parts = by_slabs(slabs.devices, lambda rows, *_: tuple(jnp.linalg.qr(rows)), columns, 0, False)
    rotations, triangle = jnp.linalg.qr(parts[1])
    return by_slabs(slabs.devices, rotated, parts[0], 0, False, rotations), triangle


def split_rows_at(array: Array, lengths: list[int]) -> list[Array]:
    """Consecutive parts of these lengths. XLA alone would gather an array that is in slabs."""
    slabs = current_slabs()
    if slabs is None or not array.size or any(length % slabs.size for length in lengths):
        return jnp.split(array, list(itertools.accumulate(lengths))[:-1])
    count, held = len(slabs.devices), len(array) // slabs.size

    def part(first: int, blocks: int, rows: Array, *_: Any) -> Array:
        """The array is a row of slab-sized blocks, and each device has `held` of them."""
        own, gained = jnp.split(rows, held), []
        for place in range(blocks):
            sources = [divmod(first * count + to * blocks + place, held) for to in range(count)]
            moves = [
                (own[slot], [(giver, to) for to, (giver, at) in enumerate(sources) if at == slot])
                for slot in sorted({at for _, at in sources})
            ]
            gained.append(sum(jax.lax.ppermute(block, AXIS, pairs) for block, pairs in moves))
        return jnp.concatenate(gained)

    counts = [length // slabs.size for length in lengths]
    return [
        by_slabs(slabs.devices, functools.partial(part, first, blocks), array, 0, False)
        if blocks
        else array[:0]
        for first, blocks in zip(itertools.accumulate(counts, initial=0), counts, strict=False)
    ]


def across(
    devices: Devices, function: Callable[..., Any], shared: Any, *arrays: Array, fixed: tuple = ()
) -> Any:
    """`function(shared, *arrays, *fixed)`, with the arrays' last axis shared out.

    Each device iterates on its own. Results have that axis last too, or are single numbers, of
    which the largest is kept. Every device gets all the results.
    """
    if mesh_of(devices) is None or arrays[0].shape[-1] < 2:
        return function(shared, *arrays, *fixed)
    return _across(devices, function, fixed, shared, arrays)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _across(
    devices: Devices, function: Callable[..., Any], fixed: tuple, shared: Any, arrays: tuple
) -> Any:
    mesh, count = mesh_of(devices), arrays[0].shape[-1]
    assert mesh is not None
    shapes = jax.eval_shape(lambda *inputs: function(*inputs, *fixed), shared, *arrays)

    def last_axis(array: Any) -> PartitionSpec:
        return PartitionSpec(*[None] * (array.ndim - 1), AXIS)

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
