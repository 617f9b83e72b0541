"""Sharding over two devices, and over two processes on loopback."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

import bridge_numerics as bn
from bridge_numerics.paper.landscape_studies import WELL
from tests.support import python

ESTIMATE = f"""
import json, jax, bridge_numerics as bn
from bridge_numerics.apic import sampler
spread, average = set(), sampler.average
def watched(chunks, *rest, **named):
    spread.update(shard.data.shape[0] for shard in chunks[0].action.addressable_shards)
    return average(chunks, *rest, **named)
sampler.average = watched
step = bn.apic_control(bn.load_problem({WELL!r}), paths=300, seed=5)
found = [step.control[0], step.standard_error[0], step.effective_samples, step.value]
print(json.dumps([jax.device_count(), list(spread), found]))
"""


def agrees_with_one_device(output):
    devices, paths_on_each, found = json.loads(output.splitlines()[-1])
    step = bn.apic_control(bn.load_problem(WELL), paths=300, seed=5)
    alone = [step.control[0], step.standard_error[0], step.effective_samples, step.value]
    return (devices, paths_on_each) == (2, [256]) and found == pytest.approx(alone, rel=1e-11)


def test_two_devices():
    assert agrees_with_one_device(python(ESTIMATE, JAX_NUM_CPU_DEVICES="2"))


def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def host(rank):
        join = f"{address!r}, 2, {rank}, coordinator_bind_address={address!r}"
        return python(
            f"import jax\njax.distributed.initialize({join})\n{ESTIMATE}", no_proxy="127.0.0.1"
        )

    with ThreadPoolExecutor(2) as pool:
        assert all(map(agrees_with_one_device, list(pool.map(host, range(2)))))
