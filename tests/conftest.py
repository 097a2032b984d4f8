"""Tests run in 64-bit mode, forbid silent rank promotion, and share compiled programs."""

import gc
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Nearly all the time goes into compiling small programs, which this halves.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # and this again; XLA aborts on a flag that it does not know
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# Tracing makes millions of objects. Collecting less often, and noting no lines, saves an eighth.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which have a core each
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Workers and subprocesses reuse each other's compiles, and the user's own cache is left alone.
_CACHE = os.environ.setdefault("VBMIX_CACHE_DIR", str(Path(tempfile.gettempdir()) / "vbmix-tests"))
jax.config.update("jax_compilation_cache_dir", _CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

# Every layer once, and each family under the contracts: about five minutes on two cores.
_QUICK = """
contract/test_hard_inputs contract/test_starts core/columns core/data/test_layout core/numerics
core/test_loop core/sweeps/test_many student/test_updates student/kernels student/predict/test_pre
binned/test_em gtm/test_density laplace/test_density radar/test_codes io/columns io/formats
io/structure io/test_tables jobs/test_sampling jobs/test_quantile_map jobs/impute/test_new_rows
jobs/impute/test_pooling estimators/test_imputer estimators/test_outliers cli/test_commands
test_layout
"""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(tuple(_QUICK.split())):
            item.add_marker("quick")
