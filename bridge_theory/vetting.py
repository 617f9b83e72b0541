"""Pass each derived result through its check, and withdraw any that fails."""

from collections.abc import Iterator, Mapping, Sequence

import sympy as sp

from bridge_theory.checking import Claim, Finding, Outcome, Subject, check
from bridge_theory.derivation.narration import Presentation
from bridge_theory.derivation.results import Results


class Vetting:
    """The results that `view` presents, and those of the `studies`.

    Each is checked when it is first asked for.
    """

    def __init__(self, view: Presentation, studies: Sequence[Results]) -> None:
        self.system = system = view.system
        self.sources = {name: each for each in (*view.results, *studies) for name in each.NAMES}
        claims = _Claims(self.sources, view)
        self._subject = Subject(
            system.model,
            system.stated,
            claims,
            system.given_physics,
            system.controls,
            system.typed_model,
        )
        self._findings: dict[str, Finding] = {}

    def finding(self, name: str) -> Finding | None:
        """What the check of one result found, or None if the model has no such result."""
        if name not in self._subject.claims:
            return None
        if name not in self._findings:
            found = self._findings[name] = check(self._subject, name)
            if found.outcome is Outcome.FAILED:
                self.sources[name].withdrawn[name] = found.reason
        return self._findings[name]

    def stands(self, name: str) -> bool:
        """Whether the model has this result, and it did not fail."""
        found = self.finding(name)
        return found is not None and found.outcome is not Outcome.FAILED

    def findings(self) -> list[Finding]:
        """Check every result, in the order of the document."""
        return [found for found in map(self.finding, self.sources) if found is not None]


class _Claims(Mapping[str, Claim]):
    """Each result that exists, derived only when it is read."""

    def __init__(self, sources: Mapping[str, Results], view: Presentation) -> None:
        self._sources, self._view = sources, view
        self._made: dict[str, Claim] = {}

    def __getitem__(self, name: str) -> Claim:
        if name not in self._made:
            source = self._sources[name]
            if not (statements := source.statements(name)):
                raise KeyError(name)
            self._made[name] = Claim(
                name,
                [each.unknown for each in statements],
                [each.right for each in statements],
                self._view.system.space.explicit,
                source.conditions(name),
                self._view.shown(name) or self._without_labels(name),
            )
        return self._made[name]

    def _without_labels(self, name: str) -> list[sp.Expr]:
        """The form of the JSON's LaTeX, for the optimality system and where it is another."""
        system = self._view.system
        compact = [each.right for each in system.statements(name)] if name in system.NAMES else []
        plain = list(map(system.measure.written_out, compact))
        return [] if plain == compact else plain

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._sources if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)
