import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import CENTRES, KEY, distant_table

pytestmark = pytest.mark.xdist_group("t table")


@pytest.mark.parametrize(("n_processes", "n_devices", "bits"), [(1, 4, 64), (2, 1, 32)])
def test_uneven_shards_match_one_device(n_processes, n_devices, bits):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tests.core.large.sharded_worker"]
    workers = [
        subprocess.Popen(
            [*command, *map(str, (rank, n_processes, n_devices, bits, port))],
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[3],
        )
        for rank in range(n_processes)
    ]
    try:
        results = [json.loads(w.communicate(timeout=300)[0].splitlines()[-1]) for w in workers]
    finally:
        for worker in workers:
            worker.kill()

    with jax.enable_x64(bits == 64):  # the floor on variances depends on the dtype
        data = vbmix.prepare(distant_table(), pilot_rows=900)
        start = None if bits == 64 else CENTRES
        alone = vbmix.fit(vbmix.StudentMixture(3), KEY, data, n_init=1, tol=1e-9, start=start)
    for result in results:
        assert (result["devices"], result["collectives"]) == (n_processes * n_devices, 1)
        trace, means = result["trace"], alone.state.posterior.mean
        if bits == 64:
            np.testing.assert_allclose(trace, alone.trace[: alone.n_iter], rtol=1e-10)
        assert trace[-1] == pytest.approx(float(alone.objective), rel=1e-5)
        np.testing.assert_allclose(result["means"], means, atol=1e-7 if bits == 64 else 1e-2)
    if n_processes > 1:
        (order, others, median), (same_order, own, _) = (result["refusals"] for result in results)
        assert order == same_order and "their order" in order
        assert "Process 1 refused" in others and "infinite in row" in own
        assert "LaplaceMixture needs all its rows in one process" in median


def test_a_wide_table_does_not_deadlock_devices_that_hold_every_thread():
    program = """
import jax, numpy, vbmix
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
data = vbmix.shard(numpy.random.default_rng(0).normal(size=(4096, 32)))
model = vbmix.StudentMixture(10)
state = model.init(jax.random.key(0), data)
for _ in range(100):
    objective = float(model.step(state, data)[1].objective)
print(objective / 4096 / 32)
"""
    output = subprocess.check_output([sys.executable, "-c", program], timeout=200)
    assert float(output) == pytest.approx(-np.log(2 * np.pi * np.e) / 2, abs=0.1)
