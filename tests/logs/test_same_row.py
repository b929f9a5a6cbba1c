"""A log whose inputs stand in the same row as their effect, as a battery tester writes it."""

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
SIGNALS = {"inputs": "current", "outputs": "voltage", "states": "soc"}
FLAGS = [text for key, name in SIGNALS.items() for text in (f"--{key}", name)]


@pytest.fixture
def log(tmp_path):
    rng = np.random.default_rng(0)
    current = np.repeat(rng.uniform(-1, 1, 400), 5)
    soc = 0.5 - 0.005 * current.cumsum()
    voltage = 3 + soc - 0.3 * current + 0.001 * rng.normal(size=2000)
    table = pd.DataFrame(
        {"time": np.arange(2000), "current": current, "voltage": voltage, "soc": soc}
    )
    table.to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


def trained(runs):
    return nc.train(runs, structure="linear", steps=100)


def test_training_notices_and_the_flag_settles_it(log):
    plain, moved = (trained(nc.read_runs(log, same_row=flag, **SIGNALS)) for flag in (False, True))
    assert "'voltage' moves with the input 'current'" in " ".join(plain.info["warnings"])
    assert "--same-row" in " ".join(plain.info["warnings"])
    assert "own row" not in " ".join(moved.info["warnings"])


def test_a_controller_that_answers_the_reading_of_its_row_is_not_taken_for_it():
    rng, rows, level, integral = np.random.default_rng(0), [], 0.0, 0.0
    for setpoint in np.repeat(rng.uniform(-1, 1, 40), 50):
        reading = level + 0.01 * rng.normal()
        integral += 0.2 * (setpoint - reading)
        rows.append([reading, valve := 2 * (setpoint - reading) + integral, level])
        level += 0.1 * (valve - level)
    said = trained(nc.Trajectory(*np.transpose(rows))).info["warnings"]
    assert "own row" not in " ".join(said)


@pytest.mark.parametrize("dt", [1, 3])
@pytest.mark.parametrize("by_command", [False, True])
def test_the_estimator_remembers_it_for_files_and_streams(log, nlox, tmp_path, dt, by_command):
    file, [run] = tmp_path / "a.nlox", nc.read_runs(log, same_row=True, dt=dt, **SIGNALS)
    if by_command:
        more = "--same-row", "--dt", dt, "--structure", "linear", "--steps", 100, "--no-report"
        assert nlox("train", log, *FLAGS, *more, "-o", file)[0] == 0
    else:
        trained(run).save(file)
    wanted = nc.load(file).run(run.y, run.u)[:, 0]
    assert nlox("estimate", file, log, "-o", tmp_path / "whole.csv")[0] == 0
    lines, growing = log.read_text().splitlines(keepends=True), tmp_path / "growing.csv"
    for count in (701, 702, len(lines)):
        growing.write_text("".join(lines[:count]))
        assert (
            nlox("estimate", file, growing, "--state", tmp_path / "s", "-o", tmp_path / "live.csv")[
                0
            ]
            == 0
        )
    for name in ("whole", "live"):
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"{name}.csv")["soc"], wanted, atol=1e-7)
