"""Compiles for a GPU that is only described, with XLA's real GPU compiler, and counts what the program would do."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_COMMON = """threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536"""
_CARDS = {  # from the makers' specifications
    "A100": """threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64 shared_memory_per_core: 167936
  shared_memory_per_block_optin: 166912 memory_bandwidth: 2039040000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 85100068864 cuda_compute_capability { major: 8 }""",
    "RTX 3060": """threads_per_core_limit: 1536 core_count: 28 fpus_per_core: 128 shared_memory_per_core: 102400
  shared_memory_per_block_optin: 101376 memory_bandwidth: 360000000000 l2_cache_size: 3145728 clock_rate_ghz: 1.78
  device_memory_size: 12884901888 cuda_compute_capability { major: 8 minor: 6 }""",
}
CARDS = tuple(_CARDS)
_LAUNCHES = ("fusion", "copy", "custom-call", "sort")


def device(card: str) -> Any:
    jax.devices()  # loads the plug-in
    description = f"""gpu_device_info {{ {_COMMON} {_CARDS[card]} }} platform_name: "CUDA"
        dnn_version_info {{ major: 9 minor: 8 }} device_description_str: "{card}" """
    return topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[0]


class Step(NamedTuple):
    """One pass of a program's outermost loop. Inner loops of a fixed length count that many times."""

    launches: int
    written: int  # bytes
    waits: int  # loops and branches within it that read a value back to the host
    inner: int  # launches in one pass of each such loop, which `launches` leaves out


def step(text: str) -> Step:
    """From an optimised program's text."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def operations(name: str) -> Iterator[tuple[str, str, str]]:
        return iter(re.findall(r" = (.*?) ([a-z-]+)\((.*)", bodies[name]))

    def visit(name: str) -> Step:
        found = [Step(0, 0, 0, 0)]
        for shape, kind, rest in operations(name):
            if kind in _LAUNCHES:
                found.append(Step(1, _bytes(shape), 0, 0))
            elif kind == "call":
                found.append(visit(_named("to_apply", rest)))
            elif kind == "conditional":
                branches = re.findall(r"%([\w.-]+)", rest.partition("computation")[2].partition("metadata")[0])
                found += [max(map(visit, branches)), Step(0, 0, 1, 0)]
            elif kind == "while":
                body, count = visit(_named("body", rest)), _trip_count(rest)
                found.append(Step(*(count * each for each in body)) if count else Step(0, 0, 1, body.launches))
        return Step(*map(sum, zip(*found)))

    entry = re.findall(r"^ENTRY %(\S+)", text, re.M)[0]
    loops = [rest for _, kind, rest in operations(entry) if kind == "while"]
    outer = max(loops, key=lambda rest: visit(_named("body", rest)))
    found = visit(_named("body", outer))
    return found._replace(waits=found.waits + (not _trip_count(outer)))


def _named(role: str, text: str) -> str:
    return re.findall(role + r"=%([\w.-]+)", text)[0]


def _trip_count(text: str) -> int:
    return int(next(iter(re.findall(r'"known_trip_count":\{"n":"(\d+)"', text)), 0))


def _bytes(shapes: str) -> int:
    found = re.findall(r"\b(?:pred|[fsuc](\d+))\[([\d,]*)\]", shapes)
    return sum(int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n) for bits, sizes in found)
