"""The law is rebuilt from an exported file alone, by the formulas of the manual."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bridge_numerics as bn
from bridge_numerics.cli import main
from tests.feedback.problems import bounded, field, solved
from tests.programs.consumers import octave
from tests.support import ROOT

POINTS = [(0.0, [0.1, -0.2]), (0.437, [0.3, 0.9]), (0.6, [9.0, 9.0]), (1.0, [0.97, 0.1])]


def exported(run, file):
    run.save(file.with_suffix(".npz"))
    return main(["export", str(file.with_suffix(".npz")), "--gains", "--out", str(file)])


@pytest.mark.deep
def test_octave_rebuilds_it(tmp_path):
    run, law = bounded()
    assert exported(run, tmp_path / "law.mat") == 0
    page = (ROOT / "docs/controllers.md").read_text(encoding="utf-8")
    (tmp_path / "law.m").write_text(re.search(r"```matlab\n(.*?)```", page, re.S)[1])
    calls = "".join(f"printf('%.17g ', law(f, {t}, {x}'));" for t, x in POINTS)
    printed = octave(tmp_path, "--eval", f"f = load('law.mat'); {calls}").stdout
    assert np.array(printed.split(), float) == pytest.approx([law(*x)[0] for x in POINTS])


def test_a_table_rebuilds_it(tmp_path):
    run, law = bounded()
    assert exported(run, tmp_path / "law.csv") == 0
    table = pd.read_csv(tmp_path / "law.csv", comment="#")
    for t, (x, y) in POINTS:
        at = {name: np.interp(t, table.t, column) for name, column in table.items()}
        change = at["gain_1_1"] * (x - at["state_1"]) + at["gain_1_2"] * (y - at["state_2"])
        found = np.clip(at["control_1"] + change, at["lower_1"], at["upper_1"])
        assert found == pytest.approx(law(t, [x, y])[0])


@pytest.mark.deep
def test_a_large_grid_with_two_channels_is_rebuilt_from_its_modes(tmp_path, monkeypatch, capsys):
    from bridge_numerics.feedback import design

    monkeypatch.setattr(design, "FEEDBACK", design.FeedbackSettings(largest_full=24))
    reactions = ["0.02*laplacian(a) + a - b**2", "0.03*laplacian(b) + a"]
    ends = ["0.1*cos(2*pi*x)", "0"], ["0", "0.2*cos(pi*y)"]
    run, law = solved(
        field([8, 6], reactions, *ends, ["periodic", "no-flux"], ["flux", "reaction"])
    )
    assert exported(run, tmp_path / "law.nc") == 0
    t, state = 0.71, np.random.default_rng(0).normal(size=(2, 8, 6))
    with xr.open_dataset(tmp_path / "law.nc") as file:
        f = {k: x.values for k, x in file.interp(t=t, gain_t=t, mode_gain_t=t).items()}
    a = f["state_modes_1"] @ (state - f["state"].reshape(2, 8, 6)) @ f["state_modes_2"].mT
    b = np.einsum("kcf,fk->ck", f["mode_gain"], a.reshape(2, -1))
    joint = f["gain"] @ a.reshape(2, -1)[:, f["coupled"]].ravel()
    b[:, f["coupled"]] = joint.reshape(len(b), -1)
    v = (f["control_modes_1"] @ b.reshape(-1, 8, 6) @ f["control_modes_2"].mT).ravel()
    parts = law.parts(t, state)
    wanted = np.append(parts["control"], parts["flux_control"])
    assert f["control"] + v[f["places"]].mean(axis=0) == pytest.approx(wanted)
    assert exported(run, tmp_path / "law.csv") == 2 and "Use .nc" in capsys.readouterr().err
    with pytest.raises(bn.InputError, match="two channels"):
        bn.simulate(run.problem, lambda t, x: law(t, x))
