"""A state of `nlox estimate`, as it was stored in the middle of a log, still goes on.

Each lab.state was made with format_2/lab.nlox from the first 80 rows of log.csv, with lab results
waiting. Each other one was made from the first half of the recorded signals.
"""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from tests.compatibility import recorded

FOLDER = Path(__file__).with_name("state_1")
OBSERVER = FOLDER.with_name("format_2") / "lab.nlox"


def go_on(nlox, state):
    return nlox(
        "estimate", OBSERVER, FOLDER / "log.csv", "--state", state, "-o", state.parent / "o"
    )


@pytest.mark.parametrize("version", [1, 2])
def test_it_gives_the_rest_of_the_whole_run(version, nlox, tmp_path):
    stored = FOLDER.with_name(f"state_{version}") / "lab.state"
    status, _, notes = go_on(nlox, Path(shutil.copy(stored, tmp_path)))
    assert status == 0, notes
    observer, log = nc.load(OBSERVER), pd.read_csv(FOLDER / "log.csv", sep=";", decimal=",")
    y, u, lab = (log[list(names.names)].to_numpy() for names in observer.signals)
    wanted, written = observer.assess(y, u, lab=lab), pd.read_csv(tmp_path / "o")
    np.testing.assert_allclose(written[list(observer.x_names)], wanted.x_hat[80:], 1e-8, 1e-8)
    np.testing.assert_array_equal(written["status"], wanted.status[80:])


@pytest.mark.parametrize(
    "name",
    ["format_1/default", "format_1/latent"]
    + [f"format_2/{kind}" for kind in ("observer", "ekf", "mhe", "hybrid", "particles")],
)
def test_each_kind_of_estimator_goes_on(name, nlox, tmp_path):
    file, (y, u) = FOLDER.parent / f"{name}.nlox", recorded.signals(name)
    estimator, state = nc.load(file), shutil.copy(FOLDER / f"{file.stem}.state", tmp_path)
    (tmp_path / "log.csv").write_text(recorded.as_log(estimator, y, u), newline="")
    out = tmp_path / "out.csv"
    status, _, notes = nlox("estimate", file, tmp_path / "log.csv", "--state", state, "-o", out)
    assert status == 0, notes
    written, rest = pd.read_csv(out), slice(len(y) // 2, None)
    with np.load(recorded.FOLDER / "recorded.npz") as expected:
        x_hat, flags = (
            expected[f"assessed {name.replace('/', ' ')} {key}"] for key in ("run", "status 0.9")
        )
    np.testing.assert_allclose(written[list(estimator.x_names)], x_hat[rest], 1e-8, 1e-8)
    # A count of repeats starts afresh, but a fault that may still show is not forgotten.
    kept = int(recorded.KEPT_BITS & ~nc.Status.SENSOR_STUCK)
    np.testing.assert_array_equal(written["status"] & kept, flags[rest].astype(int) & kept)
    if name == "format_2/hybrid":
        assert int(flags[rest][0]) & written["status"][0] & nc.Status.RECOVERING


def test_one_from_a_newer_release_is_refused(nlox, tmp_path):
    stored = json.loads((FOLDER / "lab.state").read_bytes().splitlines()[0])
    line = json.dumps(stored | {"format": 1000}).encode()
    state = tmp_path / "new.state"
    state.write_bytes(b"%s\n%s\n" % (line, hashlib.sha256(line).hexdigest().encode()))
    status, _, error = go_on(nlox, state)
    assert status == 2 and "newer release" in error
