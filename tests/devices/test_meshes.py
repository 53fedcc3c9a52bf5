import os
import subprocess
import sys

import pytest

from tests.checks import ROOT


def run(*command, **environment):
    inherited = {name: text for name, text in os.environ.items() if "XDIST" not in name}
    done = subprocess.run(
        [sys.executable, *command],
        cwd=ROOT,
        env={**inherited, "JAX_PLATFORMS": "cpu", **environment},
        capture_output=True,
        text=True,
        timeout=400,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


@pytest.mark.parametrize(
    "tier", ["not extended", pytest.param("extended", marks=pytest.mark.extended)]
)
def test_meshes_in_one_process(tier):
    checks = "tests/devices/on_eight_devices.py"
    assert "passed" in run("-m", "pytest", "-q", "-m", tier, checks, JAX_NUM_CPU_DEVICES="8")


@pytest.mark.extended
@pytest.mark.parametrize("processes", ["1", "2"])
def test_the_example_launches_both_ways(processes):
    # With a warm persistent cache on JAX 0.12.1, two CPU processes were seen to hang.
    uncached = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    printed = run("examples/devices.py", "--processes", processes, **uncached)
    assert f"4 devices in {processes} process" in printed


@pytest.mark.extended
def test_a_key_gives_the_same_draws_whatever_the_device_count():
    script = (
        "import jax, jaxmc as mc; key = jax.random.key(0);"
        "print(mc.Custom(jax.random.normal).sample(key, 3), mc.random.choice(key, 99, 3, False))"
    )
    assert run("-c", script) == run("-c", script, JAX_NUM_CPU_DEVICES="2") != ""
