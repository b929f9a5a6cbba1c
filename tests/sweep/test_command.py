import json
import shutil
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.studies.sweeps.training import TEST_SEED, experiment, training_points, training_trial
from plant_models import bioreactor

LAG = """
import nlox_ctrl as nc

def first_state(rng):
    return rng.uniform(size=2)

plant = nc.Plant(
    states=[nc.State("a", 0), nc.State("b", 0)],
    inputs=[nc.Input("u", (0, 1))],
    outputs=["a"],
    parameters=[nc.Parameter("pole", 0.8)],
    dynamics=lambda x, u, p: [0.5 * x.a + x.b, p.pole * x.b + u.u],
    initial=first_state,
    discrete=True,
    dt=1,
)
"""


def test_a_users_plant_is_swept_scored_resumed_and_guarded(nlox, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "lag.py").write_text(LAG)
    fixed = "structure=linear runs=6 samples=80 test_runs=2 noise.a=.1 parameters.pole=0.6,9"
    command = ["sweep", "lag.py:plant", "-o", "out", "--seeds", 2, "--workers", 1]
    command += [word for setting in fixed.split() for word in ("--set", setting)]
    status, out, err = nlox(*command)
    assert status == 1 and err.count("diverged") == 2
    assert "2 (2 failed)" in out and " ± " in out

    plant = __import__("lag").plant.variant(noise={"a": 0.1}, parameters={"pole": 0.6})
    runs, tests = nc.simulate(plant, 6, 80, seed=1), nc.simulate(plant, 2, 80, seed=TEST_SEED)
    with pytest.warns(nc.NloxWarning, match="error bands"):
        observer = nc.train(runs, seed=1, structure="linear")
    errors = np.vstack([observer.run(run.y, run.u) - run.x for run in tests])
    ranges = np.ptp(np.vstack([run.x for run in runs]), axis=0)
    rsse = np.sqrt(((errors / ranges) ** 2).mean(0).sum())
    trials = json.loads((tmp_path / "out" / "results.json").read_text())["trials"]
    assert trials[1]["result"]["rsse"] == pytest.approx(rsse)
    assert "error bands" in " ".join(trials[1]["result"]["warnings"])

    assert nlox(*command) == (status, out, err)
    (tmp_path / "lag.py").write_text(LAG.replace("0.5 *", "0.45 *"))
    status, _, err = nlox(*command)
    assert status == 2 and "different experiment: its plant's fingerprint" in err


def turning(**declared):
    return nc.Plant(
        states=[nc.State(name, (-1, 1)) for name in "wxyz"],
        outputs=[nc.Output(name, noise=0.05) for name in "wxyz"],
        dynamics=lambda x, u, p: [-x.x, x.w, x.z, -x.y],
        dt=0.1,
        **declared,
    )


@pytest.mark.parametrize(
    "declared",
    [{"dt_range": (0.05, 0.2)}, {"rotations": [list("wxyz")]}],
    ids=lambda declared: next(iter(declared)),
)
def test_what_a_plant_declares_is_part_of_the_experiment_and_of_its_score(declared):
    plant, sizes = turning(**declared), {"runs": 8, "samples": 80, "test_runs": 2}
    assert experiment(plant, None) != experiment(turning(), None)
    found = training_trial(plant, None, structure="linear", **sizes)
    runs, tests = nc.simulate(plant, 8, 80), nc.simulate(plant, 2, 80, seed=TEST_SEED)
    compared = nc.compare({"it": nc.train(runs, structure="linear")}, tests, training=runs)
    assert found["rsse"] == pytest.approx(compared["it"].score.rsse)


def test_a_folder_from_an_earlier_release_is_resumed(nlox, tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("release_0_1"), tmp_path / "out")
    [stored] = (json.loads(file.read_text()) for file in folder.glob("trials/*.json"))
    command = ["sweep", "bioreactor", "-o", folder, "--seeds", 1, "--workers", 1]
    for setting in "structure=linear runs=6 samples=80 test_runs=2".split():
        command += ["--set", setting]
    assert nlox(*command)[0] == 0
    [trial] = json.loads((folder / "results.json").read_text())["trials"]
    assert trial["result"] == stored["result"]


WHEEL = nc.Plant(
    states=[nc.State("angle", (0, 360), period=360)],
    inputs=[nc.Input("push", (-1, 1))],
    outputs=[nc.Output("angle", noise=2.0)],
    dynamics=lambda x, u, p: [0.5 * ca.sin(x.angle * np.pi / 180) + 0.1 * u.push],
    initial=lambda rng: [rng.uniform(-1, 1)],
    dt=0.1,
)
BRIEF = {"structure": "linear", "runs": 8, "samples": 80, "test_runs": 4}


def test_an_angle_is_scored_the_shorter_way_round():
    # It stays near its wrap, where an error taken the long way is a whole turn.
    assert training_trial(WHEEL, None, **BRIEF)["rsse"] < 2.0 / 360


def test_a_controller_is_part_of_the_experiment_and_its_dither_is_a_setting():
    gentle, firm = (lambda now: [0.2 * now.u.push]), (lambda now: [0.4 * now.u.push])
    assert experiment(WHEEL, None, gentle) == experiment(WHEEL, None, gentle)
    assert experiment(WHEEL, None, gentle) != experiment(WHEEL, None, firm)
    short, long = (training_trial(WHEEL, None, firm, longest_hold=n, **BRIEF) for n in (5, 60))
    assert short["rsse"] != long["rsse"]


def test_a_papers_table_shows_the_published_figures_beside_ours(nlox, tmp_path, monkeypatch):
    def grid_trial(case, plant, paper_inputs, quick, *, width, runs, seed, checkpoints):
        return {"rsse": runs + seed, "rsse_settled": 0, "nrmse": {"x1": width, "x2": 0}}

    monkeypatch.setattr("nlox_ctrl.paper.experiment.grid_trial", grid_trial)
    command = ["sweep", "bioreactor", "--table", "width", "-o", tmp_path, "--workers", 1]
    status, out, _ = nlox(*command, "--quick")
    assert status == 0 and "NOT the full result" in out
    assert "32 300 1 32 [0.0172] 0 [0.0242] 300 0" in " ".join(out.split())
    status, _, err = nlox(*command)
    assert status == 2 and "different experiment" in err


def test_a_designs_settings_multiply_the_papers_structure_alone():
    grid = {"structure": ["linear", "paper"], "width": [16, 32]}
    assert training_points(bioreactor.plant, None, grid) == [
        {"structure": "linear"},
        {"structure": "paper", "width": 16},
        {"structure": "paper", "width": 32},
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--set step=100", "Did you mean 'steps'"),
        ("--set noise.x2=0.1", "Did you mean 'noise.x1'"),
        ("--set runs=50,many", "runs must be a whole number"),
        ("--set structure=papper", "Did you mean 'paper'"),
        ("--set width=16", "Add --set structure=paper"),
        ("--set structure=paper --set A=[-1,-2],[1,-2]", "not Hurwitz"),
        ("--set runs", "as runs=50,100"),
        ("--set runs=5 --set runs=6", "once"),
        ("--set seed=1 --seeds 2", "not both"),
        ("--seeds 0", "--seeds must be"),
        ("--quick", "goes with --table"),
        ("--table width --set runs=5", "own settings"),
        ("--table size", "Did you mean 'data-size'"),
    ],
)
def test_bad_input_exits_with_status_2_before_any_work(nlox, tmp_path, arguments, message):
    status, out, err = nlox("sweep", "bioreactor", "-o", tmp_path / "out", *arguments.split())
    assert (status, out) == (2, "") and message in err
    assert not (tmp_path / "out").exists()
