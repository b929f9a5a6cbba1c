"""An estimator keeps the options with which its logs were read."""

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.core.errors.NloxWarning")
Y = 20 + np.sin(np.arange(300) / 9).round(3)
Y[40] = np.nan
# With no options this has no names, a code for a gap, and numbers that may be thousands.
ODD = "".join(f"{k};{y:.3f};{2 * y:.3f}\n" for k, y in enumerate(Y))
ODD = ODD.replace(".", ",").replace("nan", "-999")
CLEAN = pd.DataFrame({"x": 0.0, "y": Y}).rename_axis("t").to_csv()


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    (folder / "odd.csv").write_text(ODD)
    options = {"names": "t,y,x", "decimal": "comma", "missing": "-999"}
    runs = nc.read_runs(folder / "odd.csv", outputs="y", states="x", **options)
    nc.train(runs, structure="linear").save(folder / "o.nlox")
    return folder / "o.nlox"


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("text", [ODD, CLEAN], ids=["as in training", "laid out otherwise"])
def test_a_later_log_needs_no_flags(file, nlox, tmp_path, text, live):
    (tmp_path / "log.csv").write_text(text)
    state = ["--state", tmp_path / "state"] * live
    status, _, notes = nlox("estimate", file, tmp_path / "log.csv", *state, "-o", tmp_path / "o")
    assert status == 0 and ("--names t,y,x" in notes) == (text == ODD), notes
    wanted = nc.load(file).run(Y[:, None])[:, 0]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "o")["x"], wanted, rtol=1e-9)


def test_a_flag_outranks_them(file, nlox, tmp_path):
    (tmp_path / "log.csv").write_text(ODD)
    nlox("estimate", file, tmp_path / "log.csv", "--names", "t,x,y", "-o", tmp_path / "o")
    wanted = nc.load(file).run((2 * Y[:, None]).round(3))[:, 0]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "o")["x"], wanted, rtol=1e-9)
