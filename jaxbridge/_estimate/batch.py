"""Many estimates through one compiled program."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxbridge._compute.chunks import DEFAULT_MEMORY, Work
from jaxbridge._compute.control import compiled
from jaxbridge._compute.devices import off_mesh
from jaxbridge._compute.threads import THREADS, side_by_side
from jaxbridge._compute.trees import is_traced, under_trace
from jaxbridge._density.program import Binding, Program, spec_of, trace_with
from jaxbridge._errors import InputError
from jaxbridge._estimate.bridge import bridge_sample
from jaxbridge._estimate.options import as_count, as_key, as_work
from jaxbridge._estimate.progress import Stages
from jaxbridge._results.evidence import Evidence

_CPU_MEMBERS = 16  # more at once only spill the cache


@compiled("program", "work")
def _chunk(program: Program, members: Any, inputs: Any, work: Work) -> Evidence:
    run: Any = jax.vmap(program, (0, None))
    if work.mesh is None:
        return run(members, inputs)
    (axis,) = work.mesh.axis_names
    return jax.shard_map(
        lambda *share: jax.lax.all_gather(run(*share), axis, tiled=True),
        mesh=work.mesh,
        in_specs=(PartitionSpec(axis), PartitionSpec()),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(members, inputs)


def _size(data: Any) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or lengths <= {(), (0,)}:
        raise InputError(f"Every array in data needs the same first axis, over members; got lengths {sorted(lengths)}.")
    return int(lengths.pop()[0])


@off_mesh()
def bridge_batch(
    key: jax.Array,
    make_posterior: Callable[[jax.Array, Any], Any],
    data: Any,
    *,
    first: int = 0,
    memory: int = DEFAULT_MEMORY,
    mesh: Mesh | None = None,
    progress: bool = False,
    **options: Any,
) -> Evidence:
    """`bridge_sample` for each of many data sets, in chunks that fit `memory`.

    A bad member gets its own status and spoils no other.

    Args:
        make_posterior: `make_posterior(key, member)` returns a `Posterior` or a fitted `MCMC`. It is traced,
            so it may run NUTS itself, and it must declare any groups.
        data: A pytree of arrays whose first axis is over members. NumPy arrays stay on the host until
            their chunk's turn.
        first: The number of the first member. Keys follow these numbers, so a batch run in parts gives
            the same results as in one.
        memory: Bytes of working memory on each device.
        mesh: Devices to spread the members over.
        options: As for `bridge_sample`.
    """
    key, work, count = as_key(key), as_work(memory, mesh), _size(data)
    first = as_count("first", first, 2**31 - 1 - count, 0)
    traced = is_traced(key, data) or under_trace()
    if not traced:
        data = jax.tree.map(np.asarray, data)
    member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jnp.result_type(x)), data)
    point, arguments = (spec_of(np.int32(0)), member), (key, options.pop("proposal", None))

    def build(binding: Binding) -> tuple[Program, Any]:
        def estimate(point: Any, inputs: Any) -> Evidence:
            key, proposal = binding.arguments(inputs)
            fit_key, bridge_key = jax.random.split(jax.random.fold_in(key, point[0]))
            fit = make_posterior(fit_key, point[1])
            return bridge_sample(bridge_key, fit, proposal=proposal, memory=work.memory, **options)

        program, constants = Program(estimate, point, binding.specs, afresh=False).hoisted()
        return program, (constants, binding.inputs(arguments))

    program, inputs = trace_with(make_posterior, arguments, build)
    devices = work.mesh.size if work.mesh else 1
    threads = THREADS if work.platform == "cpu" and work.mesh is None else 1
    fitting = max(work.memory // (threads * program.point_bytes), 1)
    steps = math.ceil(count / (devices * (min(fitting, _CPU_MEMBERS) if work.platform == "cpu" else fitting)))
    width = devices * math.ceil(count / (steps * devices))

    def run(start: Any) -> Evidence:
        # The last chunk repeats a member, so that there is one shape to compile.
        numbers = (jnp if traced else np).minimum(start + np.arange(width, dtype=np.int32), count - 1)
        members = jax.tree.map(lambda x: (jnp.asarray(x) if traced else x)[numbers], data)
        return _chunk(program, (first + numbers, members), inputs, work)

    starts = np.arange(0, count, width, dtype=np.int32)
    if traced or is_traced(inputs):
        stacked = jax.lax.map(jax.checkpoint(run), starts)
        return jax.tree.map(lambda x: x.reshape(-1 if x.size else len(starts) * width, *x.shape[2:])[:count], stacked)
    with Stages(progress, len(starts)) as announce:
        chunks = []
        for start, chunk in zip(starts, (side_by_side if threads > 1 else map)(run, starts), strict=True):
            announce(f"{min(start + width, count):,} of {count:,} members")
            chunks.append(jax.device_get(chunk))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks).check()
