import json
from dataclasses import replace

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.blocks.lab_fitting import fit_lab_to
from nlox_ctrl.studies.judging.evidence import gather
from nlox_ctrl.studies.judging.verdict import judge
from tests.report.known import Page, follower, loop_costing, outcomes, run_with_error


def verdict_on(observer, run, *, held_out=True, comparison=None, loops=None, tolerances=None):
    evidence = gather(observer, *(([], [run]) if held_out else ([run], [])))
    given = {"comparison": comparison, "loops": loops or {}, "tolerances": tolerances or {}}
    return judge(observer, evidence, name="learned", **given)


@pytest.mark.parametrize(
    ("error", "tolerances", "outcome", "answer"),
    [
        (0.19, None, "pass", "Yes"),
        (0.21, None, "caution", "Only with care"),
        (0.51, None, "fail", "No."),
        (0.51, {"level": 0.6}, "pass", "Yes"),
        (0.19, {"level": 0.1}, "fail", "No."),
    ],
)
def test_the_answer_follows_the_worst_error(error, tolerances, outcome, answer):
    observer = follower(["good", "level"])
    run = run_with_error(observer, np.array([0.01, error]))
    verdict = verdict_on(observer, run, tolerances=tolerances)
    assert verdict.outcome == outcomes(verdict)["Accuracy"] == outcome
    assert verdict.answer.startswith(answer)
    assert f"level, is off by {error} m" in verdict.checks[0].finding


@pytest.mark.parametrize(("validation", "answer"), [(0.001, "Not yet"), (0.06, "No.")])
def test_training_runs_never_earn_a_yes(validation, answer):
    observer = follower(info={"validation": {"nrmse": {"level": validation}}})
    verdict = verdict_on(observer, run_with_error(observer, 0.0), held_out=False)
    assert verdict.answer.startswith(answer)
    assert outcomes(verdict)["Error bands"] == "unchecked"


def test_states_with_too_few_labels_are_not_judged():
    observer = follower(["known", "rare"])
    error = np.full((200, 2), 0.01)
    error[60:, 1] = np.nan
    verdict = verdict_on(observer, run_with_error(observer, error))
    assert verdict.outcome == "caution"
    assert "too few labels to judge rare" in verdict.checks[0].finding
    assert verdict_on(observer, run_with_error(observer, np.nan)).answer.startswith("Not yet")


@pytest.mark.parametrize(("misses", "outcome"), [(30, "pass"), (50, "caution"), (110, "fail")])
def test_bands_that_miss_count_against_it(misses, outcome):
    observer = follower()
    run = run_with_error(observer, 1.0 * (np.arange(200) < misses)[:, None])
    verdict = verdict_on(observer, run, tolerances={"level": 2})
    assert verdict.outcome == outcomes(verdict)["Error bands"] == outcome


@pytest.mark.parametrize(
    ("observer", "amplitude", "check", "outcome"),
    [
        (follower(bands=False), 1, "Error bands", "caution"),
        (follower(rate=0.001), 4, "Cold start", "caution"),
        (follower(), 6.65, "Alarms", "caution"),
        (follower(), 7, "Alarms", "fail"),
        (follower(), 20, "Alarms", "fail"),
        (follower(info={"warnings": ["Too little data."]}), 1, "Training", "caution"),
        (follower(info={"interrupted": True}), 1, "Training", "caution"),
    ],
)
def test_each_other_check_can_withhold_a_yes(observer, amplitude, check, outcome):
    verdict = verdict_on(observer, run_with_error(observer, 0.01, amplitude=amplitude))
    assert verdict.outcome == outcomes(verdict)[check] == outcome
    assert check in verdict.reason


@pytest.mark.parametrize(
    ("ideal", "learned", "outcome"),
    [
        (1.0, [loop_costing(1.05)], "pass"),
        (1.0, [loop_costing(1.2)], "caution"),
        (1.0, [loop_costing(1.0, failures=2)], "caution"),
        (1.0, [loop_costing(1.6)], "fail"),
        (-1.0, [loop_costing(-0.4)], "fail"),
        (1.0, [], "fail"),
    ],
)
def test_the_loop_is_judged_against_the_true_state(ideal, learned, outcome):
    observer, loops = follower(), {"true_state": [loop_costing(ideal)], "learned": learned}
    verdict = verdict_on(observer, run_with_error(observer, 0.01), loops=loops)
    assert verdict.outcome == outcomes(verdict)["Closed loop"] == outcome


def test_it_says_where_another_estimator_does_better():
    observer = follower(rate=0.9)
    run = run_with_error(follower(), 0.0)
    rivals = {"ekf": follower(), "linear": follower(rate=0.5), "twin": observer}
    comparison = nc.compare({"learned": observer, **rivals}, run)
    loops = {"learned": [loop_costing(2.0)], "ekf": [loop_costing(1.0)]}
    ekf, linear, twin = verdict_on(observer, run, comparison=comparison, loops=loops).alternatives
    assert ekf.startswith("The EKF does better once settled") and "(cost 1 against 2)" in ekf
    assert linear.startswith("The linear observer does worse")
    assert twin.startswith("“twin” does as well")


def finding(verdict, title):
    return next(check for check in verdict.checks if check.title == title)


@pytest.mark.parametrize(("size", "outcome"), [(0.9, "pass"), (1.1, "caution"), (2.6, "fail")])
def test_one_large_error_is_not_lost_in_the_mean(size, outcome):
    observer = follower()
    error = size * np.isin(np.arange(2000), [20, 1234])[:, None] * [1]
    verdict = verdict_on(observer, run_with_error(observer, error, samples=2000))
    assert outcomes(verdict)["Accuracy"] == "pass"
    assert verdict.outcome == outcomes(verdict)["Peak error"] == outcome
    assert f"{size} m at sample 1,234 of test run 1" in finding(verdict, "Peak error").finding
    assert ("Peak error: level" in str(verdict)) == (outcome != "pass")


@pytest.mark.parametrize(("low", "outcome"), [(-2, "pass"), (-0.9995, "caution"), (0, "fail")])
def test_estimates_outside_the_bounds_of_the_runs_count(low, outcome):
    observer = follower()
    run = run_with_error(observer, 0.0)
    names = {"y_names": run.y_names, "x_names": run.x_names}
    bounded = nc.Trajectory(y=run.y, x=run.x, bounds={"level": (low, np.inf)}, **names)
    assert verdict_on(observer, bounded).outcome == outcome


def test_negative_estimates_of_a_state_that_never_is_call_for_care():
    model = follower().model
    observer = nc.Observer(replace(model, x=replace(model.x, low=np.zeros(1))), 1.0, {})
    run = run_with_error(observer, 0.0, amplitude=0.01)
    resting = nc.Trajectory(y=run.y, x=run.x.clip(0), y_names=run.y_names, x_names=run.x_names)
    verdict = verdict_on(observer, resting)
    assert verdict.outcome == "caution"
    assert "are negative, and no true value is" in finding(verdict, "Bounds").finding


@pytest.mark.parametrize(("bias", "outcome"), [(0.05, "pass"), (0.15, "caution")])
def test_it_must_beat_the_last_lab_value(bias, outcome):
    observer, ramp = follower(), np.arange(400) / 100
    lab = np.where(np.arange(400) % 10 == 0, ramp + bias, np.nan)
    run = nc.Trajectory(y=ramp, x=lab, y_names=["sensor"], x_names=["level"])
    check = finding(verdict_on(observer, run), "Last lab value")
    assert check.outcome == outcome
    assert f"off by {bias} m, and the last lab value by 0.1 m, over 35 values" in check.finding
    assert "Last lab value" not in outcomes(verdict_on(observer, run_with_error(observer, bias)))


@pytest.mark.parametrize(
    ("factor", "tolerances", "outcome"),
    [
        (1.1, None, "pass"),
        (1.3, None, "caution"),
        (1.8, None, "fail"),
        (1.8, {"level": 0.5}, "pass"),
        (1, {"level": 0.1}, "fail"),
    ],
)
def test_a_band_that_is_too_wide_to_use_counts_against_it(factor, tolerances, outcome):
    model = follower().model
    bands = replace(model.bands, factors=factor * model.bands.factors)
    observer = nc.Observer(replace(model, bands=bands), 1.0, {})
    verdict = verdict_on(observer, run_with_error(observer, 0.01), tolerances=tolerances)
    assert verdict.outcome == outcomes(verdict)["Band width"] == outcome


def test_an_alarm_does_not_excuse_a_peak():
    observer, y = follower(), np.where(np.arange(2000) // 10 == 100, 9.0, 0.0)[:, None]
    run = nc.Trajectory(y=y, x=0.6 * y, y_names=["sensor"], x_names=["level"])
    assert observer.assess(y).status[1000:1010].all()
    check = finding(verdict_on(observer, run), "Peak error")
    assert check.outcome == "fail" and "An alarm was on" in check.finding


@pytest.mark.parametrize("delay", [0, 10])
def test_an_observer_that_takes_lab_results_is_judged_with_them(delay):
    plain = follower()
    run = run_with_error(plain, 0.6, samples=1000)
    lab = fit_lab_to(plain.model, delay, [(run.y, run.u, run.x)])
    verdict = verdict_on(nc.Observer(plain.model, 1.0, {}, lab), run)
    assert outcomes(verdict_on(plain, run))["Accuracy"] == "fail"
    assert outcomes(verdict)["Accuracy"] == "pass"
    assert f"{max(delay, 1)} samples late" in verdict.reason and "to 0.6 m" in verdict.reason


def test_the_report_shows_the_worst_run(tmp_path):
    observer = follower()
    runs = [run_with_error(observer, e, seed=i) for i, e in enumerate([0.1, 0.3, 0.01, 0.05])]
    nc.write_report(tmp_path / "a.html", observer=observer, test_runs=runs)
    assert "Test run 2, the one with the largest error" in Page(tmp_path / "a.html").text


def test_compare_prints_the_verdict_and_stores_it(nlox, tmp_path):
    observer = follower()
    observer.save(tmp_path / "a.nlox")
    run = run_with_error(observer, 0.6)
    np.savetxt(
        tmp_path / "log.csv", np.c_[run.y, run.x], delimiter=",", header="sensor,level", comments=""
    )
    for more in ((), ("--out", tmp_path)):
        status, out, _ = nlox("compare", tmp_path / "a.nlox", tmp_path / "log.csv", *more)
        assert (status, "Can I deploy this? No." in out) == (0, True)
    assert json.loads((tmp_path / "results.json").read_text())["verdict"]["outcome"] == "fail"
