import json

import numpy as np
import pytest

from tests.core.observers import random_observer, random_runs


def test_a_trained_observer_is_diagnosed_on_its_plant(nlox, tmp_path, bioreactor_observer):
    bioreactor_observer.save(tmp_path / "trained.nlox")
    status, out, _ = nlox("diagnose", tmp_path / "trained.nlox", "--plant", "bioreactor", "--json")
    found = json.loads(out)["findings"]
    forgetting, risks = found["forgetting"]["values"], found["generalisation"]["values"]
    assert status == 0 and found["forgetting"]["basis"] == "proved"
    assert forgetting["measured_factor"] <= forgetting["proved_factor"] + 1e-6 < 1
    assert risks["training_risk"] == bioreactor_observer.info["training"]["rsse"] ** 2
    assert 0 < risks["measured_gap"] < 0.01

    status, _, err = nlox("diagnose", tmp_path / "trained.nlox", "--plant", "williams-otto")
    assert status == 2 and "the observer reads ['x1']" in err


def test_a_log_gives_the_measured_figures_in_words(nlox, tmp_path):
    observer = random_observer("mixed")
    observer.save(tmp_path / "observer.nlox")
    (run,) = random_runs(observer, 1)
    header = ",".join(["time", *run.y_names, *run.u_names, *run.x_names])
    table = np.column_stack([run.t, run.y, run.u, run.x])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header=header, comments="")
    risk = (((observer.run(run.y, run.u) - run.x) / [2, 4, 6]) ** 2).sum(axis=1).mean()
    status, out, _ = nlox(
        "diagnose", tmp_path / "observer.nlox", tmp_path / "log.csv", "--labelled"
    )
    assert status == 0 and "forgetting: yes [proved]" in out
    assert f"is {risk:.3g} on the test runs" in " ".join(out.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["williams-oto"], "Did you mean 'williams-otto'"),
        (["absent.nlox"], "Cannot read absent.nlox"),
        (["bioreactor", "log.csv"], "go with an observer"),
        (["bioreactor", "--labelled"], "need a log"),
        (["bioreactor", "--seed", "-1"], "seed must be"),
    ],
)
def test_bad_input_exits_with_status_2(nlox, arguments, message):
    status, out, err = nlox("diagnose", *arguments)
    assert (status, out) == (2, "") and message in err
