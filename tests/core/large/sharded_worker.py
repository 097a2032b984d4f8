"""One process of a sharded fit: RANK PROCESSES DEVICES BITS PORT. Prints its result as JSON."""

import contextlib
import json
import os
import sys

import jax
import numpy as np

rank, n_processes, n_devices, bits, port = map(int, sys.argv[1:])
jax.config.update("jax_enable_x64", bits == 64)
jax.config.update("jax_num_cpu_devices", n_devices)
jax.config.update("jax_compilation_cache_dir", os.environ["VBMIX_CACHE_DIR"])
jax.config.update("jax_disable_most_optimizations", True)
if n_processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, n_processes, rank, coordinator_bind_address=address)

import vbmix  # noqa: E402  (JAX must be set up first)
from tests.tables import CENTRES, KEY, distant_table  # noqa: E402

x = distant_table()
mine = x if n_processes == 1 else np.split(x, [700])[rank]
model, refusals = vbmix.StudentMixture(3), []
if n_processes > 1:
    import pandas as pd

    frame = pd.DataFrame(mine, columns=list("abcd"))
    for table in (frame[list("abdc" if rank else "abcd")], frame * (np.inf if rank else 1)):
        try:
            vbmix.shard(table)
        except ValueError as error:
            refusals.append(str(error))
    try:
        vbmix.fit(vbmix.LaplaceMixture(2), KEY, vbmix.shard(mine))
    except ValueError as error:
        refusals.append(str(error))
    whole = np.arange(60).reshape(20, 3)
    assert vbmix.shard(np.where(whole, whole, np.nan) if rank else whole).total_weight == 40

mesh = jax.make_mesh((2, 2), ("first", "second")) if n_devices == 4 else None
with jax.set_mesh(mesh) if mesh else contextlib.nullcontext():
    data = vbmix.shard(mine, mesh=mesh, pilot_rows=900)
    fit = vbmix.fit(model, KEY, data, n_init=1, tol=1e-9, start=None if bits == 64 else CENTRES)
    result = {
        "devices": len(data.values.sharding.device_set),
        "collectives": str(jax.make_jaxpr(model.step)(fit.state, data)).count("psum"),
        "trace": fit.trace[: fit.n_iter].tolist(),
        "means": np.asarray(fit.state.posterior.mean).tolist(),
        "refusals": refusals,
    }
print(json.dumps(result))
