"""Write a problem and its exact answer, for solvers in other languages."""

from pathlib import Path

import numpy as np
import tomli_w
from scipy.io import savemat

from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.testing.cases import Case
from bridge_theory.files import atomic, check_writable, write_text
from bridge_theory.models import FieldModel


def export(case: Case, folder: Path) -> list[Path]:
    """Write NAME.toml, and the answer as NAME-exact.npz, .mat and .csv. Returns the four paths."""
    name = case.solution.name
    paths = [folder / f"{name}{end}" for end in (".toml", "-exact.npz", "-exact.mat", "-exact.csv")]
    problem, archive, matlab, table = map(check_writable, paths)
    answer = case.answer()
    summary = case.solution.summary
    comment = f"# {summary[0].upper()}{summary[1:]}. The least cost is {case.cost:.10g}.\n"
    comment += "# The answer holds for these numbers only. Export again to change one.\n"
    write_text(problem, comment + tomli_w.dumps(case.problem.document.root.values))
    with atomic(archive) as temporary:
        np.savez(temporary, allow_pickle=False, **answer)
    with atomic(matlab) as temporary:
        savemat(temporary, answer, oned_as="column")
    columns = _columns(case, answer)
    with atomic(table) as temporary:
        rows = np.column_stack(list(columns.values()))
        np.savetxt(
            temporary, rows, "%.15g", ",", header=",".join(columns), comments="", encoding="utf-8"
        )
    return paths


def _columns(case: Case, answer: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    t, names = answer["t"], unknown_names(case.problem)
    if "value" in answer:
        times, places = np.meshgrid(t, answer["x"], indexing="ij")
        tables = {"t": times, "x": places, "value": answer["value"], "control": answer["control"]}
        return {name: table.ravel() for name, table in tables.items()}
    if case.solution.kind == "landscape":
        controls = [each.name for each in case.problem.model.inputs] or [f"u_{x}" for x in names]
        groups = {"state": names, "control": controls, "costate": [f"p_{x}" for x in names]}
        return {"t": t} | {
            name: answer[key][:, index]
            for key, headers in groups.items()
            for index, name in enumerate(headers)
        }
    is_field = isinstance(case.problem.model, FieldModel)
    state = answer["state"] if is_field else answer["state"].swapaxes(1, 2)
    blocks = zip(names, state.reshape(len(t), len(names), -1).swapaxes(0, 1), strict=True)
    return {"t": t} | {
        f"{name}_{index}": column for name, block in blocks for index, column in enumerate(block.T)
    }
