import os
import socket

import pytest

import nlox_ctrl as nc
from nlox_ctrl.studies.sweeps import engine
from tests.sweep.test_engine import calls, logging_trial

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    # With no second chances, Dask blames a crash on the other trials that the worker held too.
    scheduler = {"allowed_failures": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs=scheduler,
        silence_logs=50,
    ) as started:
        yield started.scheduler_address


def test_trials_run_on_the_cluster_and_resume_locally(cluster, tmp_path):
    def trial(a):
        import distributed

        return [a, distributed.get_worker().scheduler.address, os.getpid()]

    result = nc.sweep(trial, {"a": [1, 2, 3]}, tmp_path, scheduler=cluster)
    assert [trial.result[:2] for trial in result.trials] == [[a, cluster] for a in (1, 2, 3)]
    assert all(t.result[2] != os.getpid() and t.cpu_seconds is not None for t in result.trials)
    assert nc.sweep(trial, {"a": [1, 2, 3]}, tmp_path).trials == result.trials


def test_only_the_trial_that_kills_a_worker_is_blamed(cluster, tmp_path):
    log = tmp_path / "log"
    grid = {"a": ["crash", 1, "raise", 2]}
    result = nc.sweep(logging_trial(log), grid, tmp_path, scheduler=cluster)
    assert [trial.settings["a"] for trial in result.failed] == ["crash", "raise"]
    assert "died" in result.trials[0].error
    assert result.trials[3].result == {"value": 20}
    assert calls(log).count("raise 0") == 1


def test_a_scheduler_that_does_not_answer_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(nc.NloxError, match="Cannot reach a Dask scheduler"):
            nc.sweep(lambda a: a, {"a": [1]}, tmp_path, scheduler=address)
