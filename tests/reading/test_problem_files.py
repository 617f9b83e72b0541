"""Problem files as people save them, and their refusals."""

import numpy as np
import pytest

import bridge_numerics as bn
from tests.support import CASES

CLEAN = """\
[model]
kind = "landscape"
coordinates = ["phi"]
potential = "beta*(1 - phi**2)**2"

[parameters]
beta = 2.0

[control]
horizon = 1.0
steps = 50

[states]
initial = [-1.0]
target = [1.0]
"""
GRID = CASES / "allen-cahn-grid.toml"


def load(tmp_path, data):
    path = tmp_path / "well.toml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return bn.load_problem(path)


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Greek": CLEAN.replace("phi", "φ").replace("beta", "β"),
    "caret": CLEAN.replace("**", "^"),
    "Unicode minus": CLEAN.replace("-", "−"),
    "integers": CLEAN.replace(".0", ""),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_problem(tmp_path, name):
    clean, other = load(tmp_path, CLEAN), load(tmp_path, VARIANTS[name])
    for attribute in ("model", "parameters", "horizon", "steps"):
        assert getattr(other, attribute) == getattr(clean, attribute)
    assert other.initial.dtype == float
    assert (other.initial, other.target) == ([-1], [1])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("horizon", "horizn", ["control.horizn", "horizon", "10"]),
        ("[control]", "[contrl]", ["contrl", "control"]),
        ("beta*", "betta*", ["model.potential", "betta", "'beta'"]),
        ("beta*(", "2phi*(", ["model.potential", "2*phi"]),
        ("[-1.0]", "[-1.0, 2.0]", ["states.initial", "coordinate"]),
        ("horizon = 1.0", "horizon = -1.0", ["control.horizon"]),
        ("horizon = 1.0", "horizon = nan", ["control.horizon"]),
        ("steps = 50", "steps = 2.5", ["control.steps"]),
        ("steps = 50", "gamma_u = 0", ["control.gamma_u", "free"]),
        ("steps = 50", "noise = -1", ["control.noise"]),
        ("target = [1.0]", "", ["states.target", "missing"]),
        ("[model]", "format = 2\n[model]", ["format"]),
        ('"landscape"', "landscape", ["TOML", "line 2"]),
    ],
)
def test_refusals_give_file_key_and_cause(tmp_path, old, new, words):
    with pytest.raises(bn.InputError) as refusal:
        load(tmp_path, CLEAN.replace(old, new))
    for word in ["well.toml", *words]:
        assert word in str(refusal.value)


@pytest.mark.parametrize(
    "overrides",
    [
        {"domain.shape": [10**6, 10**6]},
        {"domain.shape": [4096, 4096], "control.steps": 10**6},
        {"control.steps": 10**12},
        {"particles.count": 10**9},
    ],
)
def test_sizes_past_the_limits_are_refused_before_any_allocation(overrides):
    with pytest.raises(bn.InputError, match=list(overrides)[-1]):
        bn.load_problem(GRID, overrides=overrides)


def test_the_seed_draws_states_and_coefficients():
    first, again, other = (bn.load_problem("reaction-diffusion", seed=seed) for seed in (1, 1, 2))
    assert first.parameters == again.parameters != other.parameters
    assert np.array_equal(first.initial, again.initial)
    assert not np.array_equal(first.initial, other.initial)
