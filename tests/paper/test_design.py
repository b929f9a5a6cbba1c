import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.paper.cases import CASES
from nlox_ctrl.paper.design import filter_matrices


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"A": [-1, 0.5]}, "not Hurwitz: its eigenvalue 0.5"),
        ({"A": [[0, 1], [-1, 0]]}, "not Hurwitz"),
        ({"A": [[-1, 5], [5, -1]]}, "not Hurwitz: its eigenvalue 4"),
        ({"A": [-3, -3], "B": [1, 1]}, "not controllable"),
        ({"A": [-3, -6], "B": [1, 0]}, "do not reach the mode at -6"),
        ({"A": [[-2, 1], [1, -2]], "B": [1, 1]}, "not controllable"),
        ({"A": [[-2, 1], [0, -2]], "B": [1, 0]}, "not controllable"),
        ({"A": [[-1, 1], [-1, -3]], "B": [1, -1]}, "not controllable"),
        ({"A": [-3, -6], "B": [1, 1, 1]}, "2 rows"),
        ({"A": [[-1, 0, 0], [0, -1, 0]]}, "square"),
        ({"A": [-1, np.nan]}, "NaN"),
        ({"A": -np.arange(1, 1000)}, "1 to 256 rows"),
        ({"B": [1, 1]}, "without A"),
        ({"width": 0}, "width"),
        ({"learning_rate": -1}, "learning_rate"),
        ({"decoder": "per-state"}, "Did you mean 'per_state'"),
        ({"steady_state": [0.1]}, "names to finite numbers"),
    ],
)
def test_a_bad_design_is_refused_with_the_reason(settings, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.PaperDesign(**settings)


@pytest.mark.parametrize(
    ("poles", "longest"), [([-3, -25], 0.08), ([-3, -20], 0.1), ([[-1, 7], [-7, -1]], 0.04)]
)
def test_poles_that_euler_cannot_follow_are_refused(poles, longest):
    design = nc.PaperDesign(A=poles, B=[1, 1])
    with pytest.raises(nc.NloxError, match=f"not Schur.* dt < {longest}"):
        filter_matrices(design, 0.1, outputs=1, states=2)
    assert filter_matrices(design, 0.99 * longest, outputs=1, states=2)[2] == 0.99 * longest


def test_b_must_suit_the_outputs():
    with pytest.raises(nc.NloxError, match="2 outputs"):
        filter_matrices(CASES["bioreactor"].design, 0.1, outputs=2, states=2)


@pytest.mark.parametrize("dt", [1e-6, 0.1, 3600.0])
def test_the_default_filter_has_the_theorys_size_at_any_sample_time(dt):
    a, b, ts = filter_matrices(nc.PaperDesign(), dt, outputs=2, states=6)
    assert b.shape == (2 * 13, 2)
    assert np.abs(np.linalg.eigvals(np.eye(26) + ts * a)).max() < 1


def test_a_design_is_a_value():
    assert nc.PaperDesign(A=np.diag([-3, -6]), B=[[1], [1]]) == nc.PaperDesign([-3, -6], [1, 1])
