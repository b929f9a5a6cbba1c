"""The settings and the published figures of Woelk, Morris and Tang (arXiv 2602.24252)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.paper.training import PaperDesign

Errors = tuple[float, ...]


@dataclass(frozen=True)
class Case:
    """One case study.

    `published` holds each estimator's test error by state, then its RSSE. `tables` holds each
    grid's errors by state, under the (width, runs) of the cell.
    """

    states: tuple[str, ...]
    runs: int
    design: PaperDesign
    ekf_q: tuple[float, ...]
    ekf_r: float
    smo_gain: tuple[tuple[float, ...], ...]
    published: Mapping[str, Errors]
    tables: Mapping[str, Mapping[tuple[int, int], Errors]] = field(default_factory=dict)
    samples: int = 1000


_BIOREACTOR = Case(
    states=("x1", "x2"),
    runs=300,
    design=PaperDesign(
        A=[-3, -6],
        B=[1, 1],
        width=48,
        learning_rate=1e-5,
        epochs=200,
        steady_state={"u": 0.4, "x1": 0.06, "x2": 0.04},
    ),
    ekf_q=(100.0, 1.0),
    ekf_r=0.1,
    smo_gain=((2.0,), (2.0,)),
    published={
        "nlox": (0.0157, 0.0172, 0.0233),
        "kkl": (0.0102, 0.0119, 0.0157),
        "ekf": (0.0202, 0.0145, 0.0249),
        "smo": (0.0199, 0.0203, 0.0284),
    },
    tables={
        "width": {
            (16, 300): (0.0174, 0.0365),
            (32, 300): (0.0172, 0.0242),
            (48, 300): (0.0159, 0.0220),
        },
        "data-size": {
            (64, 100): (0.0325, 0.0629),
            (64, 200): (0.0230, 0.0594),
            (64, 300): (0.0158, 0.0301),
        },
    },
)
_WILLIAMS_OTTO = Case(
    states=tuple("ABCEGP"),
    runs=200,
    design=PaperDesign(
        A=-np.arange(1, 15),
        B=np.ones((14, 2)),
        width=64,
        decoder="per_state",
        learning_rate=1e-6,
        epochs=300,
        steady_state={"F_B": 6.0, "T_R": 100.0}
        | dict(
            zip("ABCEGP", [0.132008, 0.235421, 0.017872, 0.319491, 0.203195, 0.092014], strict=True)
        ),
    ),
    ekf_q=(0.01,) * 6,
    ekf_r=1e-4,
    smo_gain=((0.2, 0.0), (0.5, 0.5), (0.8, 0.8), (0.2, 0.0), (0.0, 0.4), (0.0, 0.2)),
    published={
        "nlox": (0.0142, 0.0162, 0.0160, 0.00608, 0.0228, 0.0166, 0.0394),
        "ekf": (0.0547, 0.0457, 0.0337, 0.0404, 0.0776, 0.0454, 0.126),
        "smo": (0.0189, 0.0165, 0.0267, 0.0152, 0.0307, 0.0204, 0.0541),
    },
    tables={
        "width": {
            (16, 200): (0.0335, 0.0362, 0.0295, 0.0203, 0.0561, 0.0401),
            (32, 200): (0.0473, 0.0476, 0.0366, 0.0309, 0.0498, 0.0526),
            (48, 200): (0.0267, 0.0205, 0.0352, 0.0186, 0.0327, 0.0252),
            (64, 200): (0.0268, 0.0205, 0.0318, 0.0163, 0.0341, 0.0230),
        },
        "data-size": {
            (64, 50): (0.0330, 0.0369, 0.0368, 0.0354, 0.0544, 0.0476),
            (64, 100): (0.0356, 0.0357, 0.0491, 0.0278, 0.0388, 0.0421),
            (64, 200): (0.0268, 0.0205, 0.0318, 0.0163, 0.0341, 0.0230),
        },
    },
)
CASES = {
    "bioreactor": _BIOREACTOR,
    "bioreactor-disturbed": replace(
        _BIOREACTOR,
        published={
            "nlox": (0.0083, 0.0261, 0.0274),
            "kkl": (0.0133, 0.0156, 0.0205),
            "ekf": (0.0218, 0.0198, 0.0294),
            "smo": (0.0097, 0.0128, 0.0161),
        },
        tables={},
    ),
    "williams-otto": _WILLIAMS_OTTO,
    "williams-otto-disturbed": replace(
        _WILLIAMS_OTTO,
        design=replace(_WILLIAMS_OTTO.design, width=32),
        published={
            "nlox": (0.0216, 0.0343, 0.0146, 0.00901, 0.0380, 0.0243, 0.0630),
            "ekf": (0.0499, 0.0638, 0.0233, 0.0386, 0.0480, 0.0517, 0.116),
            "smo": (0.00944, 0.0223, 0.0124, 0.0130, 0.0203, 0.0146, 0.0392),
        },
        tables={},
    ),
}


def find_case(name: str) -> Case:
    if name not in CASES:
        raise unknown_name("case", name, CASES)
    return CASES[name]


def grid_points(case: str, table: str) -> list[dict[str, int]]:
    """Return the settings of each cell in one of the paper's grids."""
    return [{"width": width, "runs": runs} for width, runs in _table(case, table)]


def published(case: str, table: str) -> list[dict[str, float]]:
    """Return each cell's published error by state, in the order of `grid_points`."""
    cells = _table(case, table).values()
    return [dict(zip(CASES[case].states, errors, strict=True)) for errors in cells]


def _table(case: str, table: str) -> Mapping[tuple[int, int], Errors]:
    tables = find_case(case).tables
    if not tables:
        with_tables = " or ".join(name for name, entry in CASES.items() if entry.tables)
        raise NloxError(f"The paper has no grids for {case}. Use {with_tables}.")
    if table not in tables:
        raise unknown_name("table", table, tables)
    return tables[table]
