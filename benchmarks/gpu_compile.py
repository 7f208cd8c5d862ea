"""What XLA's CUDA compiler makes of the work that a GPU would do. No card is needed, or used.

    python benchmarks/gpu_compile.py [programs] [batch] [memory] [resume] [check]

It needs Python 3.12 or later, and `pip install jax-cuda13-pjrt jax-cuda13-plugin nvidia-cuda-nvcc`.
For `programs`, SATTJAX_DATA must name the folder with probation.csv.

Every figure is a compiler's count, never a measured speed. A kernel moves the bytes of its operands
and its results, as if the card had no cache. Without a card XLA does not tune its kernels.
"""

import argparse
import contextlib
import functools
import itertools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest.mock import patch

os.environ["JAX_PLATFORMS"] = "cpu"  # So that the CUDA plugin does not look for a card.

import jax
import numpy as np
from jax.experimental import topologies
from speed import load

import sattjax as sj
from sattjax._runtime import backend, compiling

from common import fit_design, show


class Card(NamedTuple):
    """From NVIDIA's data sheets."""

    name: str
    generation: int
    cores: int
    shared_bytes: int
    bytes_a_second: int

    @functools.cache  # noqa: B019 (there are only two)
    def sharding(self) -> Any:
        """A place on this card for arrays that are never made."""
        device = {
            "threads_per_block_limit": 1024,
            "threads_per_warp": 32,
            "threads_per_core_limit": 2048,
            "core_count": self.cores,
            "fpus_per_core": 64 if self.generation == 8 else 128,
            "clock_rate_ghz": 1.41 if self.generation == 8 else 1.98,
            "shared_memory_per_block": 48 << 10,
            "shared_memory_per_block_optin": self.shared_bytes - 1024,
            "shared_memory_per_core": self.shared_bytes,
            "registers_per_core_limit": 1 << 16,
            "registers_per_block_limit": 1 << 16,
            "block_dim_limit_x": (1 << 31) - 1,
            "block_dim_limit_y": (1 << 16) - 1,
            "block_dim_limit_z": (1 << 16) - 1,
            "l2_cache_size": (40 if self.generation == 8 else 50) << 20,
            "memory_bandwidth": self.bytes_a_second,
            "device_memory_size": 80 * 10**9,
        }
        fields = " ".join(f"{name}: {value}" for name, value in device.items())
        description = (
            f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: {self.generation} }} }}"
            f' platform_name: "CUDA" device_description_str: "NVIDIA {self.name}"'
            " dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }"
        )
        found = topologies.get_topology_desc(
            "", "cuda", target_config=description, topology="1x1x1"
        )
        mesh = jax.sharding.Mesh(np.array(found.devices), ("card",))
        return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())


A100, H100 = (
    Card("A100", 8, 108, 164 << 10, 2039 * 10**9),
    Card("H100", 9, 132, 228 << 10, 3352 * 10**9),
)
BATCH = 256
#: The bootstraps whose programs differ in kind. "robust" has that of "adaptive".
_KINDS = [
    *((method, "pairs") for method in ("adaptive", "anchored", "smooth", "constant", "matching")),
    ("adaptive", "wild"),
]
#: Instructions that only name memory.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([\w-]+)\((.*?)\)(,.*)?$")


class Counts(NamedTuple):
    """Of one run of a program. A loop of unknown length counts once."""

    launches: int
    moved: int
    memory: int


def _bytes(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes)))
        for bits, sizes in arrays
    )


def count(compiled: Any) -> Counts:
    """A branch counts as its cheapest side, which is the one for data without ties or lost rank."""
    bodies, entry = {}, ""
    for header, body in re.findall(
        r"^(\S.*)\{\n((?:\s.*\n)*?)\}", compiled.as_text(), re.MULTILINE
    ):
        name = re.findall(r"%\S+", header)[0]
        bodies[name] = [
            m.groups("") for line in body.splitlines() if (m := _INSTRUCTION.match(line))
        ]
        entry = name if header.startswith("ENTRY") else entry

    def costs(name: str) -> np.ndarray:
        sizes, total = {own: _bytes(shape) for own, shape, *_ in bodies[name]}, np.zeros(2, int)
        for own, _, operation, operands, rest in bodies[name]:
            if operation == "while":
                trips = re.findall(r'known_trip_count":\{"n":"(\d+)', rest) or [1]
                total += int(trips[0]) * costs(re.findall(r"body=(%[\w.-]+)", rest)[0])
            elif operation in ("call", "conditional"):
                called = set(re.findall(r"%[\w.-]+", rest)) & set(bodies)
                total += min(map(costs, called), key=lambda cost: cost[1])
            elif operation not in _FREE:
                read = set(re.findall(r"%[\w.-]+", operands))
                total += 1, sizes[own] + sum(sizes.get(each, 0) for each in read)
        return total

    stats = compiled.memory_analysis()
    memory = stats.argument_size_in_bytes + stats.temp_size_in_bytes + stats.output_size_in_bytes
    return Counts(*map(int, costs(entry)), memory)


def compile_for(card: Card, program: compiling.Program, *arrays: Any, **static: Any) -> Any:
    """In place of ``Program.compile``."""
    with jax.enable_x64(True):
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=card.sharding()), arrays
        )
        return jax.jit(functools.partial(program.function, **static)).lower(*shapes).compile()


class _Reached(BaseException):
    """The call was about to run a program."""


def first_program(call: Callable[[], Any], card: Card, free: int = 60 * 10**9) -> tuple[Any, dict]:
    """The first program that this call would run on the card, with its static arguments."""
    compiled = {}

    def compile_once(program: compiling.Program, *arrays: Any, **static: Any) -> Any:
        if (key := (program, *static.items())) not in compiled:
            compiled[key] = compile_for(card, program, *arrays, **static)
        return compiled[key]

    def stop(program: compiling.Program, *arrays: Any, **static: Any) -> None:
        raise _Reached(compile_once(program, *arrays, **static), static)

    with contextlib.ExitStack() as stack:
        stack.enter_context(backend.on_cpu(batched=True))
        stack.enter_context(patch.object(backend, "free_bytes", lambda: free))
        stack.enter_context(patch("sattjax._runtime.threads.workers", lambda *_: 1))
        stack.enter_context(patch.multiple(compiling.Program, compile=compile_once, __call__=stop))
        try:
            call()
        except _Reached as reached:
            return reached.args
    raise RuntimeError("The call ran no compiled program.")


def _bootstraps(data: Any, names: list[str], methods: list[str]) -> dict[str, Callable[[], Any]]:
    fits = {m: sj.fit(data, "y", "q", names, treated=">", method=m) for m in methods}
    calls = {f"Pairs, {m}": (fit, "pairs") for m, fit in fits.items()}
    return {
        name: functools.partial(fit.bootstrap, BATCH, kind, batch_size=BATCH)
        for name, (fit, kind) in (
            calls | {f"Wild, {methods[0]}": (fits[methods[0]], "wild")}
        ).items()
    }


def programs() -> None:
    """The bootstraps and the network on the probation data, and the splits of a million rows."""
    (data, names, _), large = load("probation", 0, 0), sj.simulate(10**6)
    calls = _bootstraps(data, names, ["adaptive", "anchored", "robust", "smooth", "matching"])
    calls["Training"] = sj.fit(data, "y", "q", names, treated=">", method="adaptive").ite
    calls["Splits"] = lambda: fit_design(large)

    def rows() -> Iterator[list[str]]:
        for name, call in calls.items():
            for card in (A100, H100):
                compiled, static = first_program(call, card)
                found, n = count(compiled), len(large if name == "Splits" else data)
                # The training's loop stops early, so the count holds one of its 50 rounds.
                units = static["plan"].lanes if name == "Splits" else static.get("lanes", 1)
                each = found.moved / units
                figures = found.launches, each / n, found.memory / 1e6, card.bytes_a_second / each
                yield [name, card.name, str(units), *(f"{figure:,.0f}" for figure in figures)]

    header = ["program", "card", "draws or splits", "launches", "bytes a row, each", "MB"]
    show("A compiler's count", [*header, "a second, by bandwidth"], rows())


def batch() -> None:
    """The planner's choice for a million rows. JAX takes three quarters of a 16 GB card."""
    data, free = sj.simulate(10**6), 12 * 10**9

    def rows() -> Iterator[list[str]]:
        for method in ("adaptive", "smooth", "matching"):
            call = functools.partial(fit_design(data, method=method).bootstrap, 10_000)
            compiled, static = first_program(call, A100, free)
            yield [method, str(static["lanes"]), f"{count(compiled).memory / 1e9:.1f}"]
        compiled, static = first_program(lambda: fit_design(data), A100, free)
        yield ["splits", str(static["plan"].lanes), f"{count(compiled).memory / 1e9:.1f}"]

    show("A million rows in 12 GB, by the compiler's count", ["program", "batch", "GB"], rows())


def _wide_fit(width: int, method: str) -> sj.Fit:
    data = sj.simulate(300_000)
    extra = np.random.default_rng(0).normal(size=(width - 4, len(data)))
    data = data.assign(**{f"x{i + 5}": column for i, column in enumerate(extra)})
    repeats = {"repeats": 1} if method == "matching" else {}
    return sj.fit(data, "y", "q", [f"x{i + 1}" for i in range(width)], method=method, **repeats)


def memory(
    widths: Sequence[int] = (8, 70),
    kinds: Sequence[tuple[str, str]] = _KINDS,
    sizes: Sequence[int] = (1, 16, 256),
) -> None:
    """Fail if a smaller batch needs more memory."""
    rises = []

    def rows() -> Iterator[list[str]]:
        for width, (method, kind) in itertools.product(widths, kinds):
            fit, name = _wide_fit(width, method), f"{kind}, {method}, {width} covariates"
            calls = (functools.partial(fit.bootstrap, 256, kind, batch_size=n) for n in sizes)
            found = [count(first_program(call, H100, 10**13)[0]).memory for call in calls]
            if found != sorted(found):
                rises.append(name)
            yield [name, *(f"{size / 1e9:.3f}" for size in found)]

    title = "GB for each size of batch, on 300,000 rows, by the compiler's count"
    show(title, ["program", *map(str, sizes)], rows())
    if rises:
        raise SystemExit(f"A smaller batch needs more memory: {'; '.join(rises)}")


def resume() -> None:
    """Fail unless wide data fit a 16 GB card: for a job, and for the 8 draws that resume one."""
    fit = _wide_fit(70, "adaptive")
    for draws in (1000, 8):
        compiled, static = first_program(functools.partial(fit.bootstrap, draws), H100, 12 * 10**9)
        print(f"{draws} draws: {static['lanes']} at a time, {count(compiled).memory / 1e9:.1f} GB")


def check() -> None:
    """Fail unless each kind of program compiles for an H100."""
    data, names = sj.simulate(1000), ["x1", "x2", "x3", "x4"]
    calls = _bootstraps(data, names, ["adaptive", "anchored", "matching"])
    calls["Training"] = fit_design(data, method="smooth").ite
    for name, call in calls.items():
        print(f"{name}: {count(first_program(call, H100)[0]).launches} launches", flush=True)
    with patch("sattjax._estimation.splits.COMPILED_ROWS", 0):
        compiled, _ = first_program(lambda: fit_design(data, repeats=2), H100)
    print(f"Splits: {count(compiled).launches} launches")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (programs, batch, memory, resume, check)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["programs", "batch"])
    warnings.simplefilter("ignore")
    for chosen in parser.parse_args().parts:
        parts[chosen]()
