"""Shared settings: float64 for the tests' own JAX code, and seeded Hypothesis."""

import gc
import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

from bridge_numerics.sweeping.jobs import release_compiled_code

jax.config.update("jax_enable_x64", True)
gc.set_threshold(50_000)  # Tracing makes many small objects, and few cycles.

# Commands under test keep their compiled code here, not in the user's cache.
_CACHE = tempfile.TemporaryDirectory(prefix="hbridge-tests-")
os.environ["XDG_CACHE_HOME"] = _CACHE.name

_PATIENT = settings(deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.register_profile("seeded", _PATIENT, derandomize=True)
# `make test-deep` loads this one, and gives it a fresh seed.
settings.register_profile("deep", _PATIENT, max_examples=int(os.environ.get("EXAMPLES", 200)))
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    release_compiled_code()
