"""What an H100 would have to do for a JAX function, from XLA's CUDA compiler on a machine without the card.

Nothing is run, so the figures are counts and floors, and never times. It needs the CUDA plugin of the installed JAX,
`pip install --no-deps jax-cuda13-plugin==VERSION jax-cuda13-pjrt==VERSION`, and ptxas on the PATH,
which the package nvidia-cuda-nvcc has in nvidia/cu13/bin.
"""

import collections
import dataclasses
import math
import re
import time

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

BYTES_A_SECOND = 3_352_320_000_000  # from NVIDIA's data sheet, as the rest of CARD is
SECONDS_A_LAUNCH = 3e-6  # an assumption
CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": BYTES_A_SECOND,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
NO_KERNEL = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|after-all|opt-barrier|.*-(done|id|dependency)"
)
READS_A_PART = ("slice", "dynamic-slice", "gather")
INSTRUCTION = re.compile(
    r"\s+(?:ROOT )?%(?P<name>\S+) = (?P<type>.*?) (?P<kind>[a-z][\w-]*)\((?P<reads>.*?)\)(?P<rest>,.*|$)"
)


@dataclasses.dataclass(frozen=True)
class Instruction:
    name: str
    kind: str
    bytes: int
    reads: list[str]
    rest: str

    def calls(self, role):
        found = re.search(rf"{role}=(\{{[^}}]*\}}|\S+)", self.rest)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []


@dataclasses.dataclass(frozen=True)
class Counts:
    """Every loop of unknown length is counted as one turn, and every branch at its dearer side."""

    launches: int
    floor_seconds: float  # each kernel takes a launch, or the time to move its bytes if that is longer
    memory_gb: float
    compile_cpu_seconds: float
    by_function: collections.Counter = dataclasses.field(repr=False)


def compile_for_the_card(function, *arguments):
    description = " ".join(f"{name}: {value}" for name, value in CARD.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" runtime_version { major: 13 } '
        "dnn_version_info { major: 9 minor: 22 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {description} }}"
    )
    devices = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices
    sharding = NamedSharding(Mesh(devices[:1], "card"), PartitionSpec())
    specs = jax.eval_shape(lambda: arguments)
    specs = jax.tree.map(lambda spec: jax.ShapeDtypeStruct(spec.shape, spec.dtype, sharding=sharding), specs)
    with jax.default_device("gpu"):  # the library then plans for an accelerator
        lowered = jax.jit(function).trace(*specs).lower(lowering_platforms=("cuda",))
    # Autotuning needs the card, and without it JAX 0.10 cannot tile small products for Triton.
    return lowered.compile({"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": jax.__version_info__ >= (0, 11)})


def _bytes_of(hlo_type):
    arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", hlo_type)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for _, bits, shape in arrays)


def _parse(text):
    computations = {}
    for line in text.splitlines():
        if line.endswith("{") and (header := re.match(r"(ENTRY|%\S+)", line)):
            current = computations[header[1].lstrip("%")] = {}
        elif found := INSTRUCTION.match(line):
            reads = re.findall(r"%([\w.-]+)", found["reads"])
            current[found["name"]] = Instruction(
                found["name"], found["kind"], _bytes_of(found["type"]), reads, found["rest"]
            )
    return computations


def _bytes_moved(kernel, neighbours, computations):
    """A kernel reads its inputs and writes its outputs, but only the parts that it slices or updates."""
    if kernel.kind in READS_A_PART:
        return 2 * kernel.bytes
    if kernel.kind != "fusion":
        return kernel.bytes + sum(neighbours[name].bytes for name in kernel.reads)
    fused, moved = computations[kernel.calls("calls")[0]], kernel.bytes
    for source in (each for each in fused.values() if each.kind == "parameter"):
        aliases, read = {source.name}, 0
        for each in (each for each in fused.values() if aliases.intersection(each.reads)):
            if each.kind == "bitcast":
                aliases.add(each.name)
            elif each.kind == "dynamic-update-slice" and each.reads[0] in aliases:
                moved -= each.bytes - fused[each.reads[1]].bytes
            else:
                read += each.bytes if each.kind in READS_A_PART else source.bytes
        moved += min(read, source.bytes)
    return max(moved, 0)


def _kernels(name, computations):
    """Each kernel, how often it is launched, and the bytes that it moves."""
    for each in computations[name].values():
        if (
            inner := each.calls("body")
            + each.calls("branch_computations")
            + each.calls("to_apply") * (each.kind == "call")
        ):
            turns = re.search(r'known_trip_count":\{"n":"(\d+)', each.rest)
            sides = [list(_kernels(side, computations)) for side in inner]
            for kernel, times, moved in max(sides, key=lambda side: sum(times for _, times, _ in side)):
                yield kernel, times * int(turns[1] if turns else 1), moved
        elif not NO_KERNEL.fullmatch(each.kind):
            yield each, 1, _bytes_moved(each, computations[name], computations)


def counts(function, *arguments):
    start = time.process_time()
    program = compile_for_the_card(function, *arguments)
    seconds, by_function, floor = time.process_time() - start, collections.Counter(), 0.0
    for kernel, times, moved in _kernels("ENTRY", _parse(program.as_text())):
        by_function["/".join(re.findall(r"jit\((_\w+)\)", kernel.rest)[:1])] += times
        floor += times * max(SECONDS_A_LAUNCH, moved / BYTES_A_SECOND)
    return Counts(by_function.total(), floor, program.memory_analysis().temp_size_in_bytes / 1e9, seconds, by_function)
