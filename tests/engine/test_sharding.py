"""Sharded batches against the answer on one device. Device counts need fresh processes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import free_port


def run(script, *argument_lists):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, Path(__file__).with_name(script), *arguments],
            env=environment
            | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(__file__).parents[2])},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for arguments in argument_lists
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=600)[0]
            assert process.returncode == 0 and "agreed" in output, output[-3000:]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.slow
@pytest.mark.ci
def test_several_devices():
    run("devices.py", [])


@pytest.mark.slow
def test_a_mesh_that_is_set_and_a_users_shard_map():
    run("meshes.py", [])


@pytest.mark.slow
def test_two_processes():
    port = str(free_port())
    run("devices.py", [port, "0"], [port, "1"])
