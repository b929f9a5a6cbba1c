"""Each signal's importance and dead time, and dropping those that do not help."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nlox_ctrl as nc

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
LINEAR = {"structure": "linear", "steps": 10, "plan": nc.Plan(effort=0.1)}
NOISE, GAINS = 0.2, {"late": 1.0, "<b>weak": 0.3}


def run(seed, rows=3000):
    """The state is `late` of 12 samples ago, plus 0.3 `weak`, plus noise. All are white."""
    late, weak, idle, noise = np.random.default_rng(seed).normal(size=(4, rows))
    x = np.roll(late, 12) + 0.3 * weak + NOISE * noise
    y = np.column_stack([weak, idle, late])
    return nc.Trajectory(y, x=x, dt=0.5, y_names=["<b>weak", "idle", "late"], x_names=["x"])


@pytest.fixture(scope="module")
def observer():
    return nc.train(run(0), **LINEAR)


def test_the_growth_is_that_of_the_closed_form(observer):
    found = nc.importance(observer, run(1))
    assert list(found.growth) == ["late", "<b>weak", "idle"]
    for name, gain in GAINS.items():
        assert found.by_state[name]["x"] == pytest.approx(np.hypot(1, gain / NOISE) - 1, rel=0.12)
    assert found.unhelpful == ["idle"]
    assert found.dead_time == {"late": 6.0, "<b>weak": 0, "idle": 0}
    assert str(found).splitlines()[1].split()[::3] == ["late", "6"]


def test_the_report_shows_it(observer, tmp_path):
    nc.write_report(tmp_path / "r.html", observer=observer, test_runs=run(1, 400))
    section = (tmp_path / "r.html").read_text().partition("Which signals matter")[2]
    assert '<th scope="row">idle</th><td>none</td>' in section
    assert "<td>x</td><td>6</td>" in section and "<b>" not in section


def test_pruning_drops_the_idle_signal_alone():
    pruned, test = nc.prune(run(0), **LINEAR), run(1).without("idle")
    assert pruned.info["dropped"] == ["idle"] and pruned.y_names == test.y_names
    assert_array_equal(test.y, run(1).y[:, [0, 2]])
    assert (pruned.run(test.y) - test.x)[50:].std() < 1.1 * NOISE


def test_pruning_keeps_a_signal_whose_loss_would_show(monkeypatch):
    monkeypatch.setattr("nlox_ctrl.studies.importance._LIMITS", (2.0,))
    assert nc.prune(run(0), **LINEAR).info["dropped"] == []


def test_bad_input_is_refused(observer):
    unlabelled = nc.Trajectory(run(1).y, dt=0.5, y_names=observer.y_names)
    for call, words in [
        (lambda: nc.importance(observer, unlabelled), "no labels"),
        (lambda: nc.importance(None, run(1)), "trained on states"),
        (lambda: nc.prune(run(0), start=observer), "leave out start"),
        (lambda: run(0).without("idel"), "Did you mean 'idle'"),
        (lambda: run(0).without(observer.y_names), "at least one"),
    ]:
        with pytest.raises(nc.NloxError, match=words):
            call()
