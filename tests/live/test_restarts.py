"""Kills, rotated files and damaged states lose and repeat nothing."""

import io
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from nlox_ctrl.live import journal
from plant_models import bioreactor
from tests.core.observers import random_observer
from tests.live.conftest import log_lines

HEADER, *ROWS = log_lines(60)
UNTIMED = [line.partition(",")[2] for line in [HEADER, *ROWS]]
COMMAND = [sys.executable, "-c", "from nlox_ctrl.cli import main; main()", "estimate"]


@pytest.fixture
def pipe(bench, monkeypatch):
    def send(lines, *flags):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("".join(lines).encode())))
        status, printed, messages = bench.nlox("estimate", bench.file, "-", *flags)
        assert status == 0, messages
        return printed, messages

    return send


def test_a_torn_last_line_waits_for_its_end(bench):
    bench.append([HEADER, *ROWS[:9], ROWS[9][:-3]])
    assert "torn" in bench.resume()
    assert len(pd.read_csv(bench.out)) == 9
    bench.append([ROWS[9][-3:], *ROWS[10:]])
    bench.resume()
    bench.check([HEADER, *ROWS])


@pytest.mark.parametrize("how", ["renamed", "twice", "copied", "truncated", "rewritten", "bare"])
def test_a_rotated_file_is_read_to_its_end(bench, how):
    lines = [HEADER, *ROWS] if how in ("renamed", "truncated") else UNTIMED
    header, *rows = lines
    bench.append([header, *rows[:25]])
    bench.resume()
    bench.append(rows[25:30] * (how != "truncated"))
    old, rest = bench.folder / "log.csv.2", rows[25 if how == "truncated" else 30 :]
    if how in ("renamed", "twice", "bare"):
        bench.log.rename(old)
    elif how == "copied":
        shutil.copy(bench.log, old)
    if how == "twice":
        os.utime(old, (1e9, 1e9))
        (bench.folder / "log.csv.1").write_text("".join([header, *rest[:10]]))
        rest = rest[10:]
    if how == "rewritten":
        bench.log.write_text("")
        assert "truncated" in bench.resume()
        rest = rows
    bench.log.write_text("".join([header] * (how != "bare") + rest))
    messages = bench.resume()
    assert how == "rewritten" or ("truncated" if how == "truncated" else "rotated") in messages
    bench.check(lines)


@pytest.mark.parametrize("lines", [[HEADER, *ROWS], UNTIMED], ids=["timed", "untimed"])
def test_a_stream_goes_on_with_new_rows_or_from_its_start(bench, pipe, lines):
    flags = "--state", bench.state, "-o", bench.out
    pipe(lines[:11], *flags)
    assert "torn" in pipe([lines[0], *lines[11:30], lines[30][:-2]], *flags)[1]
    pipe(lines[30:40], *flags)
    pipe(lines, *flags)
    bench.check(lines)


def test_idle_rows_with_no_times_are_not_taken_for_a_repeat(bench, pipe):
    for _ in range(2):
        pipe([UNTIMED[0], *["0,0,0,0\n"] * 25], "--state", bench.state, "-o", bench.out)
    assert len(pd.read_csv(bench.out)) == 50


def test_standard_output_has_the_rows_and_nothing_else(bench, pipe):
    first = pipe([HEADER, *ROWS[:30]], "--state", bench.state, "-o", "-")[0]
    second = pipe([HEADER, *ROWS[22:]], "--state", bench.state, "-o", "-")[0]
    bench.out.write_text(first + second.partition("\n")[2])
    bench.check([HEADER, *ROWS])


@pytest.mark.parametrize(("start", "share"), [(0, 0), (0, 0.005), (20, 0), (20, 0.5), (20, 1)])
def test_a_write_that_was_cut_short_is_finished(bench, start, share, monkeypatch):
    bench.append([HEADER, *ROWS[:start]])
    bench.resume()
    before = bench.out.stat().st_size if start else 0
    bench.append(ROWS[start:40])
    # As if it was killed after it had kept the state, while it wrote the rows.
    monkeypatch.setattr(journal.Journal, "drop_rows", lambda _: None)
    bench.resume()
    bench.state.write_bytes(bench.state.read_bytes().rstrip(b"."))
    os.truncate(bench.out, before + round(share * (bench.out.stat().st_size - before)))
    bench.append(ROWS[40:])
    bench.resume()
    bench.check([HEADER, *ROWS])


@pytest.mark.parametrize("damage", ["empty", "half", "a digit", "another file"])
def test_a_damaged_state_is_refused_and_nothing_changes(bench, damage):
    bench.append([HEADER, *ROWS[:20]])
    bench.resume()
    sound, written = bench.state.read_bytes(), bench.out.read_bytes()
    changed = sound.replace(b'"count": 20', b'"count": 21')
    damaged = {"empty": b"", "half": sound[:900], "a digit": changed}.get(damage, written)
    bench.state.write_bytes(damaged)
    bench.append(ROWS[20:])
    assert "is damaged" in bench.resume(status=2)
    assert (bench.state.read_bytes(), bench.out.read_bytes()) == (damaged, written)
    bench.state.write_bytes(sound)
    bench.resume()
    bench.check([HEADER, *ROWS])


def test_a_state_serves_one_observer_with_one_set_of_flags_at_a_time(bench):
    bench.append([HEADER, *ROWS])
    bench.resume()
    written = bench.out.read_bytes()
    assert "--level 0.9" in bench.resume("--level", "0.8", status=2)
    with journal.locked(bench.state):
        assert "Another nlox" in bench.resume(status=2)
    nc.Observer(random_observer("network", seed=1).model, 60.0, {}).save(bench.file)
    assert "another observer" in bench.resume(status=2)
    bench.state.unlink()
    assert "has rows already" in bench.resume(status=2)
    assert bench.out.read_bytes() == written


@pytest.mark.parametrize("make", [nc.EKF, lambda plant: nc.ParticleFilter(plant, particles=200)])
def test_a_filter_runs_live(bench, make):
    plant = bioreactor.plant.variant(noise={"x1": 0.001})
    make(plant).save(bench.file)
    (run,) = nc.simulate(plant, 1, 30)
    text = pd.DataFrame({"time": run.t, "x1": run.y[:, 0], "u": run.u[:, 0]}).to_csv(index=False)
    bench.in_pieces(text.encode(), [0.5])
    wanted = make(plant).run(run.y, run.u)
    np.testing.assert_allclose(pd.read_csv(bench.out)[["x1", "x2"]], wanted, rtol=1e-9)


def test_a_latent_observer_predicts_as_it_does_from_the_whole_file(bench):
    nc.Observer(random_observer("latent").model, 60.0, {}).save(bench.file)
    lines = [HEADER, *(r if k % 3 else r.rpartition(",")[0] + ",\n" for k, r in enumerate(ROWS))]
    for part in (lines[:2], lines[2:20], lines[20:]):
        bench.append(part)
        bench.resume()
    wanted = bench.batch(lines).drop(columns=["y1_simulated", "y2_simulated"])
    pd.testing.assert_frame_equal(pd.read_csv(bench.out), wanted, rtol=1e-12)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_follower_survives_a_kill_and_stops_when_told(bench):
    lines = log_lines(1000)
    arguments = [*COMMAND, bench.file, bench.log, "-f", "--state", bench.state, "-o", bench.out]
    bench.append(lines[:2])
    with subprocess.Popen(arguments) as follower:
        try:
            wait_for(bench.out.exists)
            for line in lines[2:100]:
                bench.append(line)
                time.sleep(0.002)
        finally:
            follower.kill()
    bench.append(lines[100:])
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as follower:
        try:
            wait_for(lambda: bench.out.read_bytes().count(b"\n") >= len(lines))
        finally:
            follower.send_signal(signal.SIGTERM)
        assert "Wrote" in follower.communicate()[0]
    assert follower.returncode == 0
    bench.check(lines)


def test_a_row_on_a_pipe_is_answered_before_the_next_comes(bench):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, bench.file, "-", "-o", "-"], **pipes) as process:
        answers = []
        for lines in [HEADER + ROWS[0], *ROWS[1:5]]:
            print(lines, end="", file=process.stdin, flush=True)
            answers += [process.stdout.readline() for _ in lines.splitlines()]
    bench.out.write_text("".join(answers))
    bench.check([HEADER, *ROWS[:5]])


def test_a_hybrid_runs_live(bench):
    shutil.copy(Path(__file__).parents[1] / "compatibility/format_2/hybrid.nlox", bench.file)
    hybrid = nc.load(bench.file)
    y, u = (signal[0] for signal in hybrid.probe(1, 40, faults=False))
    log = pd.DataFrame(np.hstack([y, u]).round(6), columns=hybrid.y_names + hybrid.u_names)
    bench.in_pieces(log.to_csv(index=False).encode(), [0.5])
    wanted = hybrid.run(y.round(6), u.round(6))
    np.testing.assert_allclose(pd.read_csv(bench.out)[list(hybrid.x_names)], wanted, rtol=1e-9)


@pytest.mark.parametrize("lines", [[HEADER, *ROWS], UNTIMED], ids=["timed", "untimed"])
def test_an_older_copy_of_the_state_repeats_no_row(bench, lines):
    bench.append(lines[:21])
    bench.resume()
    copy, so_far = bench.state.read_bytes(), bench.log.read_bytes()
    bench.append(lines[21:41])
    bench.resume()
    bench.state.write_bytes(copy)
    # It is stopped again before it has caught up with its output.
    bench.log.write_bytes(so_far)
    bench.in_pieces("".join(lines[21:]).encode(), [0.2, 0.7])
    bench.check(lines)


def test_a_run_with_no_state_leaves_earlier_estimates_alone(bench, pipe, monkeypatch):
    pipe([HEADER, *ROWS[:30]], "-o", bench.out)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO((HEADER + ROWS[30]).encode())))
    status, _, error = bench.nlox("estimate", bench.file, "-", "-o", bench.out)
    assert status == 2 and "has rows already" in error
    bench.check([HEADER, *ROWS[:30]])


def test_the_state_holds_no_more_of_the_log_than_the_next_sample_needs(bench):
    bench.append([HEADER, *ROWS])
    bench.resume()
    kept = bench.state.read_text()
    cells = [cell for row in ROWS for cell in row.strip().split(",")[1:] if len(cell) > 6]
    cells = [cell for cell in cells if cell not in ROWS[-2] + ROWS[-1]]
    estimates = pd.read_csv(bench.out, dtype=str).iloc[:-1, 1]
    assert not [text for text in [*cells, *estimates] if re.search(rf"{text}\b", kept)]


@pytest.mark.parametrize("wrong", [1, 30])
@pytest.mark.parametrize("days", [365, -365])
def test_rows_with_a_wrong_date_do_not_stop_the_output(bench, wrong, days):
    times = 60.0 * np.arange(120)
    times[50 : 50 + wrong] += days * 86_400
    lines = log_lines(times=times)
    # Rows that are sent again are still known as such.
    bench.in_pieces("".join(lines + lines[10:40]).encode(), [0.5])
    assert list(pd.read_csv(bench.out)["time"]) == [line.split(",")[0] for line in lines[1:]]


def test_a_timer_that_restarts_is_told_from_rows_that_are_sent_again(bench):
    times = 60 * np.r_[0:100, 2:80]
    lines = log_lines(times=times, time=str)
    bench.in_pieces("".join(lines[:101] + lines[3:101] + lines[101:]).encode(), [0.3, 0.6])
    bench.check(lines)
    assert len(pd.read_csv(bench.out)) == len(times)


def test_a_log_that_its_logger_holds_for_a_moment_is_read_after_that(bench, monkeypatch):
    bench.append([HEADER, *ROWS])
    refusals, real = [PermissionError(13, "Permission denied")] * 3, Path.open

    def as_on_windows(path, *arguments, **keywords):
        if path == bench.log and refusals:
            raise refusals.pop()
        return real(path, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", as_on_windows)
    bench.resume()
    assert not refusals
    bench.check([HEADER, *ROWS])
