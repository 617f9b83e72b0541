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


@pytest.mark.deep
def test_two_devices():
    assert agrees_with_one_device(python(ESTIMATE, JAX_NUM_CPU_DEVICES="2"))


def on_two_hosts(code):
    """What `code` prints in each of two joined processes."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def host(rank):
        join = f"{address!r}, 2, {rank}, coordinator_bind_address={address!r}"
        return python(
            f"import jax\njax.distributed.initialize({join})\n{code}", no_proxy="127.0.0.1"
        )

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(host, range(2)))


@pytest.mark.deep
def test_two_processes():
    assert all(map(agrees_with_one_device, on_two_hosts(ESTIMATE)))


SWEEP = f"""
import json, bridge_numerics as bn
own = bn.load_problem({WELL!r}, overrides={{"states.target": [1.0 - 2 * jax.process_index()]}})
def control(problem):
    try:
        return bn.apic_control(problem, 4096, guided=False).control[0]
    except bn.InputError as error:
        return str(error)
problems = (own, own.replace({{"apic.devices": "local"}}), bn.load_problem({WELL!r}))
print(json.dumps([control(problem) for problem in problems]))
"""


@pytest.mark.deep
def test_processes_pool_their_paths_only_for_the_same_problem():
    found = (json.loads(output.splitlines()[-1]) for output in on_two_hosts(SWEEP))
    refused, local, pooled = zip(*found, strict=True)
    assert all("another problem" in words and 'devices = "local"' in words for words in refused)
    for target, control in zip((1.0, -1.0), local, strict=True):
        problem = bn.load_problem(WELL, overrides={"states.target": [target]})
        assert control == pytest.approx(bn.apic_control(problem, 4096, guided=False).control[0])
    assert pooled == pytest.approx([local[0]] * 2, rel=1e-11)


@pytest.mark.deep
def test_local_weights_on_two_devices():
    code = (
        "import bridge_numerics as bn\nfrom tests.apic.test_fields import wells\n"
        "print(bn.apic_control(wells(32, 'x/8 - 1'), 512).control.tolist())"
    )
    one, two = (json.loads(python(code, JAX_NUM_CPU_DEVICES=count)) for count in "12")
    assert two == pytest.approx(one, rel=1e-9)


@pytest.mark.deep
def test_processes_with_different_problems_are_refused_unless_their_devices_are_local():
    code = f"""
import pytest, bridge_numerics as bn
from bridge_numerics.apic.noise import devices_for
from bridge_numerics.discretise.build import task_of
same = bn.load_problem({WELL!r})
own = same.replace({{"states.target": [1.0 - 2 * jax.process_index()]}})
for problem, state in ((own, None), (same, [0.1 * jax.process_index()])):
    with pytest.raises(bn.InputError, match='another problem.*devices = "local"'):
        bn.apic_control(problem, state=state)
local = own.replace({{"apic.devices": "local"}})
print([len(devices_for(problem, task_of(problem), 0)) for problem in (same, local)])
"""
    assert [output.splitlines()[-1] for output in on_two_hosts(code)] == ["[2, 1]"] * 2
