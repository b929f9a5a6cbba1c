import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from nlox_ctrl.core.arrays import as_sample, as_series
from nlox_ctrl.core.trajectory import as_runs

TWO = np.arange(100.0).reshape(50, 2)


def test_groups_become_named_float_columns():
    y = pd.DataFrame({"level": [1, 2, 3], "flow": [4, None, 6]})
    run = nc.Trajectory(y, u=np.ma.masked_equal([7, -999, 9], -999), dt=0.5, units={"level": "m"})
    np.testing.assert_equal(run.y, [[1, 4], [2, np.nan], [3, 6]])
    np.testing.assert_equal(run.u, [[7], [np.nan], [9]])
    assert (run.y_names, run.u_names, run.x.shape) == (("level", "flow"), ("u1",), (3, 0))
    assert run.t.tolist() == [0, 0.5, 1]


def test_a_slice_keeps_the_names_and_takes_the_same_rows_of_each_group():
    part = nc.Trajectory(y=TWO, x=-TWO, dt=2, y_names=["a", "b"])[3:4]
    assert (part.y.tolist(), part.x.tolist()) == ([[6, 7]], [[-6, -7]])
    assert (part.y_names, part.dt, len(part)) == (("a", "b"), 2, 1)
    for index in (0, slice(None, None, 2)):
        with pytest.raises(nc.NloxError, match="plain slice"):
            part[index]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": TWO}, "measurements y, inputs u, or both"),
        ({"y": TWO.T}, r"transposed. Pass y\.T"),
        ({"y": TWO, "u": TWO[1:]}, r"same number of rows.*\(49, 2\)"),
        ({"y": TWO[None]}, "one Trajectory for each run"),
        ({"y": []}, "shape"),
        ({"y": [[1, 2], [3]]}, "rectangular"),
        ({"y": ["Bad", 1]}, "real numbers"),
        ({"y": [1j, 2]}, "real numbers"),
        ({"y": [10**400]}, "real numbers"),
        ({"y": [0, np.inf]}, "infinite in row 1"),
        ({"y": np.zeros((600, 501))}, "limit is 500"),
        ({"y": TWO, "dt": 0}, "dt must be"),
        ({"y": TWO, "dt": np.nan}, "dt must be"),
        ({"y": TWO, "y_names": "ab"}, "1 names for 2 columns"),
        ({"y": TWO[:, 0], "y_names": 5}, "non-empty text"),
        ({"y": TWO, "y_names": ["a", "a"]}, "appears 2 times"),
        ({"y": TWO, "units": ["m", "s"]}, "units must be a dict"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(arguments, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.Trajectory(**arguments)


def test_runs_must_share_their_signals_and_rate():
    run = nc.Trajectory(TWO, dt=1)
    assert len(as_runs(r for r in (run, nc.Trajectory(TWO, dt=1.0001)))) == 2
    for other, message in [
        (nc.Trajectory(TWO, dt=2), "Run 2 has dt = 2"),
        (nc.Trajectory(TWO, y_names=["y2", "y1"]), "same order"),
        (run[70:], "no samples"),
        (TWO, "Wrap arrays"),
    ]:
        with pytest.raises(nc.NloxError, match=message):
            as_runs([run, other])


def test_a_series_gets_its_inputs_one_sample_late():
    y, u_prev, batched = as_series([1, 2, 3], [[4, 5], [6, 7], [8, 9]], ["y"], ["a", "b"], {})
    np.testing.assert_equal(u_prev, [[[np.nan, np.nan], [4, 5], [6, 7]]])
    assert y.shape == (1, 3, 1) and not batched


@pytest.mark.parametrize(
    ("y", "u", "message"),
    [
        (TWO.T, TWO, "looks transposed"),
        (TWO, None, "u is missing"),
        (TWO, TWO[1:], "same number of samples"),
        (TWO, TWO[None], "same number of samples"),
        (TWO[0], TWO[0], "must have shape"),
    ],
)
def test_a_series_of_the_wrong_shape_is_refused(y, u, message):
    with pytest.raises(nc.NloxError, match=message):
        as_series(y, u, "ab", "cd", {})


def test_a_sample_is_a_row_or_a_column_but_no_matrix():
    for shape in [(4,), (1, 4), (4, 1)]:
        assert as_sample("y", np.arange(4).reshape(shape), "abcd").tolist() == [0, 1, 2, 3]
    for values in (np.eye(2), [1, 2, 3], None):
        with pytest.raises(nc.NloxError, match="must hold 4 values"):
            as_sample("y", values, "abcd")
