"""The plan of a training: what it follows from, and what the user may set."""

import numpy as np
import pytest
from scipy.signal import lfilter

import nlox_ctrl as nc
from nlox_ctrl.tape import program
from nlox_ctrl.training.data.records import as_records
from nlox_ctrl.training.data.repeats import split_by_phase
from nlox_ctrl.training.plan import Profile, given, resolve
from tests.training.linear_plant import kalman_error, run, settled_error

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
RUNS = [run(seed, 150) for seed in range(24)]
TESTS = [run(seed, 600) for seed in range(100, 104)]


def planned(runs, steps):
    return given(resolve(nc.Plan(), Profile.of(as_records(runs)), steps, None, False))


def test_a_setting_reaches_the_network_and_the_stored_plan_repeats_the_training(tmp_path):
    observer = nc.train(RUNS, steps=60, plan=nc.Plan(width=24, stages=1, filters=5, gaps=0.0))
    observer.save(tmp_path / "a.nlox")
    stored = nc.load(tmp_path / "a.nlox").info["plan"]
    assert (stored["width"], stored["engine"]) == (24, "compiled")
    assert stored.keys() == vars(nc.Plan()).keys()
    again = nc.train(RUNS, steps=60, plan=nc.Plan(**stored))
    np.testing.assert_array_equal(*(o.run(TESTS[0].y, TESTS[0].u) for o in (observer, again)))
    penalised = nc.train(RUNS, steps=2, plan=nc.Plan(width=24), penalty=lambda x, y, u: x.mean())
    assert nc.to_torch(penalised).parts["network_0"].decoder[0].out_features == 24


def test_validation_runs_change_the_folds_alone():
    plans = [nc.train(RUNS[:4], steps=400, validation=v).info["plan"] for v in (None, TESTS)]
    assert (plans[0]["folds"], plans[1]["folds"]) == (4, 1)
    assert plans[0] | {"folds": 1} == plans[1]


def test_how_a_long_log_is_cut_changes_only_how_it_is_segmented():
    long = run(0, 40_000)
    whole, cut = (
        planned([long], 16_000),
        planned([long[k : k + 800] for k in range(0, 40_000, 800)], 16_000),
    )
    assert {name for name in whole if whole[name] != cut[name]} <= {"segment", "transients"}


def test_a_large_budget_buys_more_networks_and_no_longer_ones():
    plans = [planned(RUNS, steps) for steps in (40_000, 400_000)]
    assert [plan["members"] for plan in plans] == [1, 4]
    assert plans[0] | {"members": 4} == plans[1]
    observer = nc.train(RUNS, steps=10_000, plan=nc.Plan(updates=50))
    assert observer.info["steps"] == 4 * 50


@pytest.mark.parametrize("settings", [{"refit": True, "folds": 2, "members": 1}, {"folds": 3}])
def test_folds_and_members_combine_freely(settings):
    observer = nc.train(RUNS, steps=600, plan=nc.Plan(**settings))
    assert settled_error(observer, TESTS) < 1.15 * kalman_error()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"width": 0}, "width must be a whole number from 1"),
        ({"width": 3.5}, "width must be a whole number"),
        ({"rate": float("nan")}, "rate must be"),
        ({"gaps": 2}, "gaps must be a number from 0 to 0.9"),
        ({"batch": 3}, "must be even"),
        ({"refit": "yes"}, "True or False"),
        ({"engine": "troch"}, "Did you mean 'torch'"),
    ],
)
def test_a_bad_setting_is_refused(settings, words):
    with pytest.raises(nc.NloxError, match=words):
        nc.Plan(**settings)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"plan": {"width": 3}}, "must be an nc.Plan"),
        ({"plan": nc.Plan(engine="compiled"), "device": "cpu:0"}, "needs engine='torch'"),
        ({"plan": nc.Plan(folds=3), "validation": TESTS}, "validation runs make folds=1"),
        ({"plan": nc.Plan(width=8), "structure": "paper"}, "PaperDesign"),
        ({"weights": {"x2": 1}}, "Did you mean 'x1'"),
        ({"weights": {"x1": -1}}, "weight of 'x1'"),
        ({"penalty": print, "structure": "linear"}, "needs a network"),
    ],
)
def test_arguments_that_contradict_each_other_are_refused(settings, words):
    with pytest.raises(nc.NloxError, match=words):
        nc.train(RUNS, **settings)


def test_a_trained_network_keeps_its_sizes(reactor_observer, reactor_runs):
    with pytest.raises(nc.NloxError, match="to start from has width=48"):
        nc.train(reactor_runs, start=reactor_observer, plan=nc.Plan(width=96))


def test_training_says_that_it_is_slow_with_no_interpreter(monkeypatch):
    monkeypatch.setattr(program, "_interpreter", None)
    with pytest.warns(nc.NloxWarning, match="Install a C compiler"):
        nc.train(RUNS[0], structure="linear", steps=2)


def test_a_sensor_that_is_differentiated_does_not_decide_alone_in_a_gap():
    # The linear observer reads the speed exactly from the position, but only while it has that.
    def axis(seed):
        rng, speed = np.random.default_rng(seed), np.zeros(300)
        force = np.repeat(rng.uniform(-1, 1, 15), 20)
        for k in range(299):
            speed[k + 1] = speed[k] + 0.1 * (np.sin(3 * force[k]) - speed[k])
        return nc.Trajectory(y=speed.cumsum(), u=force, x=speed)

    runs, test = [axis(seed) for seed in range(30)], axis(99)
    lost = (np.arange(300) // 50 % 2 == 1)[:, None]
    observers = (
        nc.train(runs, steps=1500, plan=nc.Plan(gaps=0.35)),
        nc.train(runs, structure="linear", steps=1500),
    )
    (clean, gapped), (linear_clean, linear_gapped) = (
        [(o.run(y, test.u) - test.x)[50:].std() for y in (test.y, np.where(lost, np.nan, test.y))]
        for o in observers
    )
    assert clean < 1.05 * linear_clean
    assert gapped < 0.5 * linear_gapped


def test_the_command_line_takes_a_plan_and_weights(nlox, tmp_path):
    log, out, long = tmp_path / "log.csv", tmp_path / "a.nlox", run(0, 600)
    np.savetxt(log, np.hstack([long.y, long.u, long.x]), delimiter=",", header="a,b,c", comments="")
    common = "train", log, "--outputs", "a", "--inputs", "b", "--states", "c", "--steps", 20
    common += "--no-report", "-o", out
    flags = "--plan", "width=8", "--plan", "refit=false", "--weight", "c=2", "--bounds", "c=-0.1,"
    assert nlox(*common, *flags)[0] == 0
    observer = nc.load(out)
    assert (observer.info["plan"]["width"], observer.info["plan"]["refit"]) == (8, False)
    assert observer.run(long.y, long.u).min() == -0.1
    for flag, value, words in [
        ("--plan", "widht=8", "Did you mean 'width'"),
        ("--plan", "width=wide", "width must be"),
        ("--weight", "c", "STATE=WEIGHT"),
        ("--bounds", "c=1", "STATE=LOW,HIGH"),
        ("--period", "c=0", "above zero"),
    ]:
        status, _, error = nlox(*common, flag, value)
        assert status
        assert words in " ".join(error.split())


def test_the_plan_does_not_depend_on_how_the_rows_are_cut_into_runs():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(400, 1)).repeat(100, axis=0)
    x = lfilter([0.02], [1, -0.98], u, axis=0)
    run = nc.Trajectory(y=x + rng.normal(0, 0.01, x.shape), u=u, x=x, dt=1.0)
    one, cut = (
        planned(runs, 8000) for runs in ([run], [run[k : k + 1000] for k in range(0, 40_000, 1000)])
    )
    assert one == cut and one["stationary"]
    # Runs that all start from rest teach where the plant starts, so cuts must not blur that.
    rested = [lfilter([0.02], [1, -0.98], part, axis=0) for part in np.split(u, 40)]
    runs = [
        nc.Trajectory(y=x, u=part, x=x) for x, part in zip(rested, np.split(u, 40), strict=True)
    ]
    assert not planned(runs, 8000)["stationary"]


def ample(label, **settings):
    """Train with trials of small networks, on so much data that one fold can judge."""
    runs = [run(seed, 200) for seed in range(60)]
    for each in runs:
        each.x[:] = label(each)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nlox_ctrl.training.stages.networks._WORTH_TRIALS", 1000)
        patch.setattr("nlox_ctrl.training.stages.memory.find_resonators", lambda _: None)
        return nc.train(runs, steps=3000, plan=nc.Plan(effort=0.2, **settings)).info["plan"]


def test_an_error_that_is_all_noise_gets_a_small_network_unless_its_size_is_given():
    def noisy(each):
        return each.y + np.random.default_rng(int(abs(each.y[0, 0]) * 1e9)).normal(size=(200, 1))

    assert ample(noisy)["width"] < ample(noisy, stages=2)["width"] == 48


def test_labels_that_ring_get_pairs():
    def ringing(each):
        return lfilter([0, 1], [1, -0.95 * np.exp(0.4j)], each.y**2, axis=0).imag

    assert ample(ringing)["pairs"] > 0


def test_a_waveform_that_repeats_is_counted_once_and_never_validates_itself():
    rng = np.random.default_rng(0)
    waveform, phases = rng.normal(size=1000), [(np.arange(4000) + k) % 1000 for k in (0, 337)]
    runs = [
        nc.Trajectory(u=(1 + n) * waveform[at], x=1.0 * at % 2 + 1e-4 * at)
        for n, at in enumerate(phases)
    ]
    records = as_records(runs)
    assert Profile.of(records).period == Profile.of(records).evidence == 1000
    for split in split_by_phase(records, 1000, 4, 2):
        trained, held = (
            {v for r in side for v in r.x[r.scored, 0]}
            for side in (split.training, split.validation)
        )
        assert len(held) == 200 and len(trained) > 700 and not trained & held
    cycle = np.sin(np.arange(8000) * 0.1)
    assert Profile.of(as_records([nc.Trajectory(u=cycle, x=rng.normal(size=8000))])).period == 0
