"""Run the benchmarks: `python -m benchmarks [group ...]`."""

import argparse
import importlib
import platform
import re
from pathlib import Path

import jax

from benchmarks import timing
from jaxtmm.runtime.resources import cores

TABLES = "linear derivatives seasonal m3 discrete structure tracking particle learning".split()
OTHERS = "waiting large tables stand_ins fits starts scale sweeps registers".split()
GROUPS = ["gpu", *TABLES, *OTHERS]


def hardware():
    device = jax.devices()[0]
    if device.platform != "cpu":
        return device.device_kind
    listing = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return f"{found[1] if found else platform.processor()}, {cores()} cores"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; all by default")
    parser.add_argument("--repeats", type=int, default=7, help="timed rounds of each contest")
    parser.add_argument("--match", default="", help="only contests whose name holds this text")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown groups {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    print(f"{hardware()}; JAX {jax.__version__}; Python {platform.python_version()}")
    for group in options.groups or GROUPS:
        print(f"\n== {group}", flush=True)
        module = importlib.import_module(f"benchmarks.{group}")
        if group not in TABLES:
            module.main(options.repeats)
            continue
        for contest in module.contests():
            if options.match in contest.name:
                timing.report(contest, options.repeats)


if __name__ == "__main__":
    main()
