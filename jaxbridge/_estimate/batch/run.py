"""`bridge_batch`: scout the first member, run all through one compiled program, and redo those that fall short."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree
from numpyro.infer import MCMC

from jaxbridge._compute.chunks import DEFAULT_MEMORY, Work
from jaxbridge._compute.control import compiled
from jaxbridge._compute.devices import off_mesh
from jaxbridge._compute.threads import THREADS, side_by_side
from jaxbridge._compute.trees import under_transformation
from jaxbridge._density.program import Binding, Program, spec_of, trace_with
from jaxbridge._errors import InputError, ReliabilityWarning
from jaxbridge._estimate.batch.folder import Folder
from jaxbridge._estimate.batch.options import Settings, checked
from jaxbridge._estimate.batch.scout import Scouted, scout
from jaxbridge._estimate.batch.stamp import Inputs
from jaxbridge._estimate.bridge import bridge_sample
from jaxbridge._estimate.options import as_count, as_key, as_work
from jaxbridge._estimate.progress import Stages
from jaxbridge._posterior.posterior import Posterior, as_posterior
from jaxbridge._results.evidence import Evidence, joined, with_note
from jaxbridge._types import Array, Count, Key

Data: TypeAlias = PyTree[Array]
MakePosterior = Callable[[Key, Data], Posterior | MCMC]

_CPU_MEMBERS, _CPU_BYTES = 16, 2**27  # more members at once only spill the cache
_SECOND_PASS = (
    "Members that fell short were estimated again by themselves, with more effort and perhaps another method."
)


@compiled("program", "work")
def _chunk(program: Program, members: Data, inputs: Data, work: Work) -> Evidence:
    run = jax.vmap(program, (0, None))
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


def _size(data: Data) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or lengths <= {(), (0,)}:
        raise InputError(f"Every array in data needs the same first axis, over members; got lengths {sorted(lengths)}.")
    return int(lengths.pop()[0])


def _keys(key: Key, number: Count | int) -> tuple[Key, Key]:
    """For a member's fit, and for its bridge."""
    fit_key, bridge_key = jax.random.split(jax.random.fold_in(key, number))
    return fit_key, bridge_key


class _Batch:
    """Members are counted from 0 here, and `first` is added only for their keys."""

    def __init__(self, key: Key, make: MakePosterior, data: Data, first: int, work: Work) -> None:
        self.key, self.make, self.data, self.first, self.work, self.count = key, make, data, first, work, _size(data)
        self.threads = THREADS if work.platform == "cpu" and work.mesh is None else 1

    def posterior(self, member: Count | int, values: Data) -> Posterior:
        return as_posterior(self.make(_keys(self.key, self.first + member)[0], values))

    def alone(self, member: int) -> Posterior:
        """Built outside any trace, with every check and search."""
        return self.posterior(member, jax.tree.map(lambda x: jnp.asarray(x[member]), self.data))

    def compile(self, scouted: Scouted) -> tuple[Callable[[Array], Evidence], int]:
        """A function of the members' numbers, and how many it takes at once."""
        settings, work = dict(scouted.settings), self.work
        member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jnp.result_type(x)), self.data)
        point, arguments = (spec_of(np.int32(0)), member), (self.key, settings.pop("proposal", None))

        def build(binding: Binding) -> tuple[Program, Data]:
            def estimate(point: Data, inputs: Data) -> Evidence:
                key, proposal = binding.arguments(inputs)
                fit_key, bridge_key = _keys(key, point[0])
                posterior = scouted.applied_to(as_posterior(self.make(fit_key, point[1])))
                return bridge_sample(bridge_key, posterior, proposal=proposal, memory=work.memory, **settings)  # type: ignore[arg-type]

            program, constants = Program(estimate, point, binding.specs, afresh=False).hoisted()
            return program, (constants, binding.inputs(arguments))

        program, inputs = trace_with(self.make, arguments, build)
        most = work.memory // (self.threads * program.point_bytes)
        if work.platform == "cpu":
            most = min(most, _CPU_MEMBERS, _CPU_BYTES // program.point_bytes)
        devices = work.mesh.size if work.mesh else 1
        steps = self.threads * math.ceil(self.count / (self.threads * devices * max(most, 1)))

        def run(numbers: Array) -> Evidence:
            members = jax.tree.map(
                lambda x: (x if isinstance(numbers, np.ndarray) else jnp.asarray(x))[numbers], self.data
            )
            return _chunk(program, (self.first + numbers, members), inputs, work)

        return run, devices * math.ceil(self.count / (steps * devices))

    def traced(self, options: Settings) -> Evidence:
        run, width = self.compile(Scouted(None, options))
        # The last chunk repeats a member, so that there is one shape to compile.
        numbers = np.minimum(np.arange(width * math.ceil(self.count / width), dtype=np.int32), self.count - 1)
        stacked = jax.lax.map(jax.checkpoint(run), numbers.reshape(-1, width))
        return jax.tree.map(lambda x: x.reshape(len(numbers), *x.shape[2:])[: self.count], stacked)

    def second_pass(self, members: range, chunk: Evidence, scouted: Scouted, options: Settings) -> Evidence:
        if not len(stragglers := scouted.stragglers(chunk)):
            return chunk
        results, settings = [chunk[i : i + 1] for i in range(len(members))], {**options, "target_mcse": scouted.aim}
        for i in stragglers:
            key = _keys(self.key, self.first + members[i])[1]
            with warnings.catch_warnings(action="ignore", category=ReliabilityWarning), contextlib.suppress(InputError):
                again = bridge_sample(key, self.alone(members[i]), memory=self.work.memory, progress=False, **settings)  # type: ignore[arg-type]
                results[i] = jax.tree.map(lambda leaf: np.asarray(leaf)[None], again)
        return with_note(joined(results, like=chunk), _SECOND_PASS)

    def on_host(self, options: Settings, folder: Folder | None, progress: bool) -> Evidence:
        scouted = scout(self.key, self.alone, self.count, options, self.work)
        assert scouted.first is not None
        inputs = Inputs(self.key, self.first, self.data, options, scouted.first, self.posterior, self.work)
        run, width = self.compile(scouted)

        def first_pass(members: range) -> Evidence:
            numbers = np.minimum(members.start + np.arange(width, dtype=np.int32), members[-1])
            return jax.tree.map(lambda x: x[: len(members)], jax.device_get(run(numbers)))

        def estimate(members: range) -> Evidence:
            parts = [members[start : start + width] for start in range(0, len(members), width)]
            return joined([self.second_pass(part, first_pass(part), scouted, options) for part in parts])

        done = folder.finished(inputs, estimate) if folder else {}
        waiting = list(_chunks(done, self.count, width))
        with Stages(progress, len(waiting)) as announce:
            chunks = (side_by_side if self.threads > 1 else map)(first_pass, waiting)
            for members, chunk in zip(waiting, chunks, strict=True):
                done[members] = self.second_pass(members, chunk, scouted, options)
                if folder:
                    folder.write(inputs, members, done[members])
                announce(f"{members.stop:,} of {self.count:,} members")
        return joined([done[members] for members in sorted(done, key=lambda members: members.start)])


def _chunks(done: Iterable[range], count: int, width: int) -> Iterator[range]:
    """The members that lie between the ranges that are done."""
    start = 0
    for members in (*done, range(count, count)):
        yield from (range(i, min(i + width, members.start)) for i in range(start, members.start, width))
        start = members.stop


@off_mesh()
def bridge_batch(
    key: Key,
    make_posterior: MakePosterior,
    data: Data,
    *,
    first: int = 0,
    memory: int = DEFAULT_MEMORY,
    mesh: Mesh | None = None,
    progress: bool = False,
    save: str | os.PathLike[str] | None = None,
    **options: object,
) -> Evidence:
    """`bridge_sample` for each of many data sets, in chunks that fit `memory`.

    The groups, the symmetries, the method and the effort are found on the first member. Members that fall short
    get a second pass with more effort. A bad member gets its own status and spoils no other.

    Args:
        make_posterior: `make_posterior(key, member)` returns a `Posterior` or a fitted `MCMC`. It is traced,
            so it may run NUTS itself.
        data: A pytree of arrays whose first axis is over members. NumPy arrays stay on the host until
            their chunk's turn. `pad` makes such arrays from members of different sizes.
        first: The number of the first member. Keys follow these numbers, so that a batch can be run in parts.
        memory: Bytes of working memory on each device.
        mesh: Devices to spread the members over.
        progress: Whether to count the finished members on standard error.
        save: A folder for the results as they come. The same call resumes a run that was cut off, and a
            call that differs in anything that decides the results is refused.
        options: As for `bridge_sample`.
    """
    key, work = as_key(key), as_work(memory, mesh)
    first = as_count("first", first, 2**31 - 1 - _size(data), 0)
    options = checked(options)
    if under_transformation():
        if save is not None:
            raise InputError("save= needs values, so it cannot be used under jit, vmap or grad. Save the result after.")
        return _Batch(key, make_posterior, data, first, work).traced(options)
    data = jax.tree.map(np.asarray, data)
    folder = None if save is None else Folder(save, first, _size(data))
    return _Batch(key, make_posterior, data, first, work).on_host(options, folder, progress).check()
