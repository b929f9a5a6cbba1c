"""What a diagnosis returns."""

from __future__ import annotations

import dataclasses
import textwrap
from dataclasses import dataclass, field
from typing import Any, Literal

from nlox_ctrl.core.errors import unknown_name

Basis = Literal["proved", "estimated", "vacuous", "not applicable"]


@dataclass(frozen=True)
class Finding:
    """One question and its answer.

    Attributes:
        name: The question, as a key.
        basis: How far the answer can be trusted. `vacuous` is true but too weak to be of use.
        verdict: The answer in plain words.
        holds: Whether the property holds; None for a mere quantity, or if it is undecided.
        values: The numbers behind the verdict, as JSON data.
    """

    name: str
    basis: Basis
    verdict: str
    holds: bool | None = None
    values: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The findings on a plant or an observer. Print it, or pick one: `diagnosis["forgetting"]`."""

    subject: str
    findings: list[Finding]

    def __getitem__(self, name: str) -> Finding:
        for finding in self.findings:
            if finding.name == name:
                return finding
        raise unknown_name("finding", name, [finding.name for finding in self.findings])

    def to_dict(self) -> dict[str, Any]:
        """Return it as JSON data, with the findings by name."""
        findings = [dataclasses.asdict(finding) for finding in self.findings]
        return {"subject": self.subject, "findings": {f.pop("name"): f for f in findings}}

    def __repr__(self) -> str:
        lines = [self.subject]
        for finding in self.findings:
            answer = {True: ": yes", False: ": NO", None: ""}[finding.holds]
            lines += ["", f"{finding.name.replace('_', ' ')}{answer} [{finding.basis}]"]
            for paragraph in finding.verdict.splitlines():
                lines += textwrap.wrap(paragraph, 96, initial_indent="  ", subsequent_indent="  ")
        return "\n".join(lines)
