"""Retraining learns the new, keeps the old, and says when it did not."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import nlox_ctrl as nc
from nlox_ctrl.blocks.excerpt import Excerpt
from nlox_ctrl.training.retraining import measuring

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
QUICK = {"steps": 600, "plan": nc.Plan(effort=0.1, members=1)}
WARM, COLD = 25.0, -10.0


def run(seed, temperature, rows=1500, gain=1.0):
    """A saturated lag of the input, whose sign depends on the temperature."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, rows // 10), 10)
    lag = lfilter([0, 0.2], [1, -0.8], u)
    y = np.column_stack([lag, np.full(rows, temperature)]) + rng.normal(size=(rows, 2)) * [0.02, 1]
    x = gain * np.sign(temperature) * np.tanh(3 * lag) / 2 + 0.02 * rng.normal(size=rows)
    return nc.Trajectory(y, u, x, y_names=["v", "T"], x_names=["c"], units={"c": "g/L"})


OLD, NEW = [run(seed, WARM) for seed in range(3)], [run(3, COLD)]
TESTS = {"old": run(4, WARM), "new": run(5, COLD)}


def error(observer, test):
    return np.sqrt(np.mean((observer.run(test.y, test.u) - test.x)[50:] ** 2))


def out_of_range(observer, test):
    return np.mean(observer.assess(test.y, test.u).status[50:] & nc.Status.OUT_OF_RANGE > 0)


def retrained(runs, start, **settings):
    """Return the observer, its outcome, and whether it warned of that."""
    with warnings.catch_warnings(record=True, action="always") as said:
        observer = nc.train(runs, start=start, **(QUICK | settings))
    found = observer.info["retraining"]
    return observer, found["outcome"], found["finding"] in [str(w.message) for w in said]


@pytest.fixture(scope="module")
def first(built_once):
    return built_once("warm", lambda: nc.train(OLD, **QUICK))


@pytest.mark.parametrize("runs", [NEW, OLD + NEW], ids=["new alone", "both"])
def test_it_learns_the_new_and_keeps_the_old(first, runs):
    observer, *said = retrained(runs, first, steps=1500)
    assert said == ["kept", False] and error(first, TESTS["new"]) > 0.3
    for test in TESTS.values():
        assert error(observer, test) < 2 * error(first, TESTS["old"])
        assert out_of_range(observer, test) < 0.02
    found = observer.info["retraining"]
    assert found["rehearsed_samples"] == (4500 if runs is NEW else 0)
    for part, test in zip((found["errors"][0], found["errors"][-1]), TESTS.values(), strict=True):
        assert part["before"]["c"] == pytest.approx(error(first, test), rel=0.3)
        assert part["after"]["c"] == pytest.approx(error(observer, test), rel=0.3)
    # The next retraining can replay both.
    temperatures = np.concatenate(observer.model.excerpt.stretches())[:, 1]
    assert (temperatures < 0).sum() == 1500 and (temperatures > 0).sum() == 4500


def test_a_file_holds_no_rows_and_those_beside_it_are_found(first, tmp_path):
    path, beside = tmp_path / "a.nlox", tmp_path / "a.excerpt"
    fresh = nc.Observer(first.model, first.dt, first.info)
    fresh.save(path)
    assert nc.load(path).model.excerpt is None and not beside.exists()
    with pytest.raises(nc.NloxError, match="no excerpt"):
        nc.load(path).save(path, excerpt=True)
    bare = path.read_bytes()
    fresh.save(path, excerpt=True)
    assert path.read_bytes() == bare
    assert_allclose(nc.load(path).model.excerpt.stretches()[1][:, 3], OLD[1].x[:, 0], atol=1e-4)
    with pytest.raises(nc.NloxError, match="holds training data"):
        nc.load(beside)

    # Whoever kept the old rows keeps the new ones too.
    nc.train(NEW, start=nc.load(path), **QUICK | {"steps": 20}).save(tmp_path / "b.nlox")
    assert len(nc.load(tmp_path / "b.nlox").model.excerpt.codes) == 6000
    (tmp_path / "b.excerpt").replace(beside)
    assert nc.load(path).model.excerpt is None
    beside.write_bytes(beside.read_bytes()[:-99])
    with pytest.warns(nc.NloxWarning, match="a.excerpt is damaged"):
        assert nc.load(path).fingerprint == first.fingerprint


def test_a_file_with_no_rows_knows_its_own_logs_from_others_like_them(first, tmp_path):
    first.save(tmp_path / "a.nlox", excerpt=False)
    start, pieces = nc.load(tmp_path / "a.nlox"), [p for r in OLD for p in (r[:700], r[700:])]
    observer, *said = retrained(pieces + NEW, start, steps=1500)
    assert said == ["kept", False]
    assert max(error(observer, test) for test in TESTS.values()) < 2 * error(first, TESTS["old"])
    others = [run(seed, WARM) for seed in range(10, 13)]
    assert retrained(others + NEW, start)[1:] == ("unchecked", True)


def test_with_no_excerpt_it_warns_and_flags_the_old_range(first):
    bare = nc.Observer(replace(first.model, excerpt=None), first.dt, first.info)
    observer, *said = retrained(NEW, bare, steps=1500)
    # Stand-ins for the old data keep most of it. Without them the sign is wrong, and the error 1.
    assert max(error(observer, test) for test in TESTS.values()) < 0.15
    assert said == ["unchecked", True] and "T outside" in observer.info["retraining"]["finding"]
    assert (
        out_of_range(observer, TESTS["old"]) > 0.95 and out_of_range(observer, TESTS["new"]) < 0.02
    )


def test_forgetting_is_told_flagged_and_fails_the_report(first, monkeypatch, tmp_path):
    monkeypatch.setattr("nlox_ctrl.training.retraining.route.balanced", lambda old, new: new)
    observer, *said = retrained(NEW, first)
    assert error(observer, TESTS["old"]) > 2 * error(first, TESTS["old"])
    assert said == ["forgot", True]
    assert observer.assess(TESTS["old"].y, TESTS["old"].u).by_signal["T"][50:].all()
    verdict = nc.write_report(tmp_path / "r.html", observer=observer, runs=NEW[0][:300])
    assert verdict.outcome == "fail" and "Retraining" in verdict.reason
    assert "Before and after retraining" in (tmp_path / "r.html").read_text()


def test_labels_that_were_fitted_exactly_are_no_measure_of_forgetting():
    runs = [run(20, WARM), run(21, WARM), run(23, COLD)]
    for each in runs:
        each.x[np.arange(1500) % 100 != 7] = np.nan
    start = nc.train(runs[:2], seed=2, **QUICK)
    # A longer training fits so few labels exactly. Here the labels are moved instead.
    for each in runs[:2]:
        each.x[7::100] = start.run(each.y, each.u)[7::100]
    start = nc.Observer(measuring.with_excerpt(start.model, [runs[:2]], 3000), start.dt, start.info)
    observer, outcome, _ = retrained(runs[2], start, seed=2)
    old = observer.info["retraining"]["errors"][0]
    assert old["after"]["c"] > 3.4 * old["before"]["c"]
    assert error(observer, TESTS["old"]) < 1.5 * error(start, TESTS["old"])
    assert outcome == "kept" and out_of_range(observer, TESTS["old"]) < 0.02


def test_a_changed_plant_replaces_the_old_data(first):
    observer, *said = retrained(run(6, WARM, gain=1.5), first)
    assert said == ["replaced", True] and error(observer, run(7, WARM, gain=1.5)) < 0.05


def test_changing_nothing_is_told(first):
    observer, *said = retrained(run(6, WARM), first, steps=2)
    assert said == ["unchanged", True]
    assert error(observer, TESTS["old"]) == pytest.approx(error(first, TESTS["old"]), rel=0.05)


def test_a_range_that_was_not_learned_stays_flagged(first):
    hot = run(6, 32.0)
    hot.x[:, 0] += np.random.default_rng(0).normal(size=1500) * 0.2
    observer, *said = retrained(hot, first, steps=2)
    assert said == ["unchanged", True] and out_of_range(observer, run(7, 32.0)) > 0.95
    assert out_of_range(observer, TESTS["old"]) < 0.02


def test_a_latent_observer_says_that_it_may_forget():
    warm, cold = (nc.Trajectory(each.y[:400], each.u[:400]) for each in TESTS.values())
    latent = nc.train(warm, steps=2, plan=nc.Plan(effort=0.02))
    observer, *said = retrained(cold, latent, steps=2, plan=nc.Plan(effort=0.02))
    assert said == ["unchecked", True] and out_of_range(observer, warm) > 0.9


def test_outgrown_data_is_learned_afresh_with_what_was_declared():
    small = nc.train(
        run(0, WARM, 300), structure="linear", steps=10, plan=QUICK["plan"], bounds={"c": (-2, 0.1)}
    )
    observer, *_ = retrained(NEW, small, steps=50)
    assert observer.info["retraining"]["afresh"] and observer.units == {"c": "g/L"}
    assert observer.run(NEW[0].y, NEW[0].u).max() == 0.1


def test_the_command_sets_old_against_new(first, nlox, tmp_path):
    from nlox_ctrl.logs.writing import write_run

    first.save(tmp_path / "old.nlox")
    write_run(tmp_path / "cold.csv", NEW[0])
    flags = ["--steps", 600, "--plan", "effort=0.1", "--no-report", "--test-from", 1200]
    files = [tmp_path / "cold.csv", "--start", tmp_path / "old.nlox", "-o", tmp_path / "new.nlox"]
    status, out, _ = nlox("train", *files, *flags)
    assert status == 0 and "RMS error before" in out and "before retraining" in out


def test_the_excerpt_is_the_data_and_can_be_left_out(first):
    assert_allclose(first.model.excerpt.stretches()[1][:, 3], OLD[1].x[:, 0], atol=1e-4)
    none = nc.train(OLD, structure="linear", steps=10, plan=nc.Plan(excerpt=0, effort=0.02))
    again = nc.train(NEW, start=none, steps=2, plan=nc.Plan(effort=0.02))
    assert none.model.excerpt is None and again.model.excerpt is None


def test_an_excerpt_keeps_gaps_and_is_found_in_longer_logs():
    whole = run(8, WARM, 5000)
    whole.y[::7, 0], whole.u[3] = np.nan, 1e9
    pieces = measuring.stretches([whole], 1000)
    assert 900 <= sum(map(len, pieces)) <= 1000
    tables = [np.hstack([piece.y, piece.u, piece.x]) for piece in pieces]
    excerpt = Excerpt.of(tables, 5000)
    assert_allclose(np.concatenate(excerpt.stretches()), np.concatenate(tables), atol=1e-4)
    assert measuring.found_in(excerpt, [whole[2500:], OLD[0]]).tolist() == [False] * 5 + [True] * 5
    with pytest.raises(ValueError, match="does not match"):
        replace(excerpt, lengths=excerpt.lengths[1:]).check(4)
