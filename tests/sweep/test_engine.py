import functools
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import nlox_ctrl as nc

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def logging_trial(log):
    """A trial that notes each call in a file. It is a closure, so workers need not import it."""

    def trial(a, seed=0):
        with open(log, "a") as file:
            file.write(f"{a} {seed}\n")
        if a == "raise":
            raise KeyError("no such luck")
        if a == "exit":
            sys.exit(3)
        if a == "crash":
            os._exit(1)
        return {"set"} if a == "odd" else {"value": a * 10 + seed}

    return trial


def calls(log):
    return sorted(log.read_text().splitlines())


def test_results_come_in_grid_order_and_a_grown_grid_runs_only_new_trials(tmp_path):
    log, seen = tmp_path / "log", []
    first = nc.sweep(logging_trial(log), {"a": [2, 1], "seed": range(2)}, tmp_path, workers=2)
    assert [trial.result["value"] for trial in first.trials] == [20, 21, 10, 11]

    grown = nc.sweep(
        logging_trial(log),
        {"seed": np.arange(2), "a": [1.0, 2, 3]},
        tmp_path,
        workers=1,
        progress=lambda trial, done, total: seen.append((trial.settings["a"], done, total)),
    )
    assert grown.reused == 4
    assert seen == [(3, 5, 6), (3, 6, 6)]
    assert calls(log) == [f"{a} {seed}" for a in (1, 2, 3) for seed in (0, 1)]
    spread = grown.summary()[2]["values"]["value"]
    assert spread == {
        "mean": 30.5,
        "std": np.std([30, 31], ddof=1),
        "min": 30,
        "max": 31,
        "count": 2,
    }
    assert "30.5 ± 0.71" in repr(grown)


def test_failures_are_recorded_and_the_rest_go_on(tmp_path):
    log = tmp_path / "log"
    grid = [{"a": a} for a in (1, "raise", "crash", "exit", "odd", 2)]
    result = nc.sweep(logging_trial(log), grid, tmp_path, workers=2)
    good, raised, crashed, exited, odd, last = result.trials
    assert (good.result, last.result) == ({"value": 10}, {"value": 20})
    assert "no such luck" in raised.error and "in trial" in raised.traceback
    assert "died" in crashed.error and "SystemExit" in exited.error and "JSON" in odd.error
    assert result.failed == [raised, crashed, exited, odd]

    assert nc.sweep(logging_trial(log), grid, tmp_path).trials == result.trials
    assert len(calls(log)) == 6
    nc.sweep(logging_trial(log), grid[:2], tmp_path, retry_failed=True)
    assert calls(log).count("raise 0") == 2 and calls(log).count("1 0") == 1


KILLED = """
import os, pathlib, time
import nlox_ctrl as nc

def trial(a):
    with open("log", "a") as log:
        print(a, file=log)
    if a == 2 and not os.path.exists("worker"):
        pathlib.Path("pid").write_text(str(os.getpid()))
        os.rename("pid", "worker")
        time.sleep(60)
    return a

print([t.result for t in nc.sweep(trial, {"a": range(4)}, "out", workers=1).trials])
"""


def wait_for(condition):
    deadline = time.monotonic() + 50
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(pid):
    try:
        return "\nState:\tZ" in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return True


@on_linux
def test_a_killed_sweep_leaves_no_worker_and_repeats_no_finished_trial(tmp_path):
    command = [sys.executable, "-c", KILLED]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for((tmp_path / "worker").exists)
        finally:
            process.kill()
    wait_for(lambda: has_ended((tmp_path / "worker").read_text()))
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == "[0, 1, 2, 3]\n"
    assert calls(tmp_path / "log") == ["0", "1", "2", "2", "3"]


@on_linux
def test_cpu_time_and_peak_memory_are_each_trials_own(tmp_path):
    def trial(megabytes, busy):
        block, start = np.ones(megabytes * 2**17), time.process_time()
        while time.process_time() < start + busy:
            pass
        time.sleep(0.3 - busy)
        return block.size

    grid = [{"megabytes": 100, "busy": 0.2}, {"megabytes": 0, "busy": 0}]
    large, small = nc.sweep(trial, grid, tmp_path, workers=1).trials
    assert large.peak_memory_mb - small.peak_memory_mb == pytest.approx(100, abs=10)
    assert small.cpu_seconds < 0.2 <= large.cpu_seconds
    assert small.seconds >= 0.3


def test_several_workers_get_one_thread_each_and_isolated_trials_a_process_each(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")

    def trial(a):
        return [os.getpid(), os.environ["OMP_NUM_THREADS"]]

    result = nc.sweep(trial, {"a": range(3)}, tmp_path, workers=2, isolate=True)
    processes, threads = zip(*(trial.result for trial in result.trials), strict=True)
    assert len(set(processes)) == 3 and set(threads) == {"1"}


def test_arrays_become_lists_and_a_mean_says_when_it_leaves_out_infinity(tmp_path):
    def trial(seed):
        return {"error": {"A": np.float32([1, np.inf, 3][seed])}, "curve": np.arange(2)}

    result = nc.sweep(trial, {"seed": range(3)}, tmp_path, workers=1)
    assert result.trials[1].result == {"error": {"A": None}, "curve": [0, 1]}
    assert "2 ± 1.4 (of 2)" in repr(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["summary"][0]["trials"] == 3


def scaled(a, gain=1):
    raise AssertionError("the stored result should have been used")


@pytest.fixture
def stored(tmp_path):
    """A folder in format version 1, from `scaled` with gain=2 over a = 1, 2."""
    return shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "stored")


def resume(folder, trial=None, experiment="fixture"):
    trial = trial or functools.partial(scaled, gain=2)
    return nc.sweep(trial, {"a": [1, 2]}, folder, experiment=experiment, workers=1)


def test_a_folder_in_format_1_is_read(stored):
    assert [trial.result for trial in resume(stored).trials] == [2, 4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"experiment": "other"}, "its experiment is 'fixture', not 'other'"),
        ({"trial": functools.partial(scaled, gain=3)}, "its gain is 2, not 3"),
        ({"trial": lambda a: a}, "its function is 'scaled'"),
    ],
)
def test_another_experiments_folder_is_refused(stored, changes, message):
    with pytest.raises(nc.NloxError, match=message):
        resume(stored, **changes)
    assert resume(stored).reused == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format": "nlox-sweep", "format_version": 2}', "newer format"),
        ("[1, 2", "damaged"),
        ('{"name": "something else"}', "not a sweep's file"),
        (None, "missing"),
    ],
)
def test_an_unreadable_manifest_is_refused(stored, content, message):
    (stored / "sweep.json").unlink()
    if content:
        (stored / "sweep.json").write_text(content)
    with pytest.raises(nc.NloxError, match=message):
        resume(stored)


def test_a_damaged_trial_runs_again_with_a_warning(stored):
    next((stored / "trials").iterdir()).write_text("{")
    with pytest.warns(nc.NloxWarning, match="runs again"):
        assert resume(stored).reused == 1


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"a": [1], "gian": [1]}, {}, "Did you mean 'gain'"),
        ({"gain": [1]}, {}, "missing a required argument: 'a'"),
        ({"a": "text"}, {}, "must be a list"),
        ({"a": []}, {}, "empty"),
        ({"a": [1, 1.0]}, {}, "twice"),
        ({"a": [np.nan]}, {}, "JSON data"),
        ({"a": [print]}, {}, "JSON data"),
        ([1, 2], {}, "dict by name"),
        ({"a": range(10**12)}, {}, "limit"),
        ({"a": range(1000), "gain": range(1000)}, {}, "limit"),
        ({"a": [1]}, {"workers": 0}, "workers"),
        ({"a": [1]}, {"workers": 2, "scheduler": "inproc://unused"}, "its own workers"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, grid, options, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.sweep(scaled, grid, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_trial_that_cannot_travel_and_a_folder_that_is_a_file_are_refused(tmp_path):
    lock = threading.Lock()
    with pytest.raises(nc.NloxError, match="cannot be sent"):
        nc.sweep(lambda a: lock, {"a": [1]}, tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(nc.NloxError, match="Cannot write"):
        nc.sweep(scaled, {"a": [1]}, tmp_path / "file")
