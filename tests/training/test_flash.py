"""Observers that fit a size of flash, against what a compiler for the Cortex-M4 makes of them."""

import re

import numpy as np
import pytest

import nlox_ctrl as nc
from benchmarks import cortex_m4
from nlox_ctrl.core.arrays import delayed
from tests.training.linear_plant import kalman_error, run, settled_error
from tests.training.turning import direction_run

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
RUNS = [run(seed, 150) for seed in range(24)]
TESTS = [run(seed, 600) for seed in range(100, 104)]


def stated(observer, folder):
    header = nc.to_c(observer, folder).with_suffix(".h").read_text()
    return {key: int(n) for key, n in re.findall(r"OBSERVER_(\w+)_BYTES (\d+)", header)}


@pytest.fixture(scope="module")
def small(built_once):
    return built_once("flash", lambda: nc.train(RUNS, steps=1500, plan=nc.Plan(flash=12_000)))


def test_it_uses_most_of_the_limit_and_is_nearly_a_kalman_filter(small, tmp_path):
    assert 8_000 < stated(small, tmp_path)["FLASH"] <= 12_000
    assert settled_error(small, TESTS) < 1.15 * kalman_error()


def angle_run():
    turn = np.cumsum(np.random.default_rng(0).normal(0, 0.3, 600)) % 6
    return nc.Trajectory(turn, x=np.roll(turn, 1), periods={"y1": 6.0, "x1": 6.0})


@pytest.mark.skipif(not cortex_m4.available(), reason="needs arm-none-eabi-gcc and QEMU")
@pytest.mark.parametrize(
    ("runs", "limit"), [(RUNS, 12_000), ([direction_run(0)], 16_000), ([angle_run()], 20_000)]
)
def test_it_fits_and_runs_on_a_cortex_m4(runs, limit, tmp_path):
    observer = nc.train(runs, steps=100, plan=nc.Plan(flash=limit, effort=0.1))
    figures, y, u = stated(observer, tmp_path), runs[0].y[:40].copy(), runs[0].u[:40]
    y[20:23] = np.nan
    expected, x = observer.assess(y, u), observer.signals.x
    for level in ("-Os", "-O2"):
        found = cortex_m4.emulate(
            tmp_path / "observer.c", [y, delayed(u)], [len(x.names)], level=level
        )
        assert found.self_test == 0 and np.array_equal(found.status, expected.status)
        assert np.abs(x.difference(found.results, expected.x_hat) / x.span).max() < 1e-4
        assert (
            0.85 * figures["FLASH"]
            < cortex_m4.flash_bytes(tmp_path / "observer.c", level)
            <= figures["FLASH"]
            <= limit
        )
        assert 0.7 * figures["STACK"] < found.stack <= figures["STACK"]


def test_a_limit_that_is_too_low_says_what_the_least_is(tmp_path):
    with pytest.raises(nc.NloxError, match="smallest observer") as refusal:
        nc.train(RUNS, steps=50, plan=nc.Plan(flash=2000))
    least = int(re.search(r"needs ([\d,]+) bytes", str(refusal.value))[1].replace(",", ""))
    assert stated(nc.train(RUNS, steps=50, plan=nc.Plan(flash=least)), tmp_path)["FLASH"] <= least


def test_a_roomy_limit_changes_nothing(tmp_path):
    free, roomy = (nc.train(RUNS, steps=50, plan=nc.Plan(flash=n)) for n in (None, 10**6))
    np.testing.assert_array_equal(*(o.run(TESTS[0].y, TESTS[0].u) for o in (free, roomy)))
    assert "observer_play" not in nc.to_c(roomy, tmp_path, compile=False).read_text()


def test_it_still_fits_after_saving_calibrating_and_retraining(small, tmp_path):
    small.save(tmp_path / "a.nlox")
    loaded = nc.load(tmp_path / "a.nlox")
    for observer in (loaded, loaded.calibrated(TESTS), nc.train(TESTS, start=small, steps=100)):
        assert stated(observer, tmp_path)["FLASH"] <= 12_000
    with pytest.raises(nc.NloxError, match="train afresh"):
        nc.train(TESTS, start=small, plan=nc.Plan(flash=6000))


@pytest.mark.parametrize("settings", [{"lab_delay": 3}, {"structure": "paper"}])
def test_what_cannot_be_sized_is_refused(settings):
    with pytest.raises(nc.NloxError, match="limit on flash"):
        nc.train(RUNS, plan=nc.Plan(flash=50_000), **settings)


def test_the_command_takes_a_limit(nlox, tmp_path):
    log, file = tmp_path / "log.csv", tmp_path / "a.nlox"
    table = np.c_[TESTS[0].y[:, 0], TESTS[0].u[:, 0], TESTS[0].x[:, 0]]
    np.savetxt(log, table, delimiter=",", header="y,u,x", comments="")
    names = "--outputs", "y", "--inputs", "u", "--states", "x", "--steps", 100, "--no-report"
    assert nlox("train", log, *names, "--flash", 11_000, "-o", file)[0] == 0
    assert stated(nc.load(file), tmp_path)["FLASH"] <= 11_000
