import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.studies.judging.evidence import gather
from nlox_ctrl.studies.judging.verdict import judge
from tests.report.known import follower, loop_costing, outcomes, run_with_error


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
        (follower(), 5.5, "Alarms", "caution"),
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
