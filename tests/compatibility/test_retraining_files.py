"""Stored observers can be retrained, with an excerpt or from before there were any."""

from pathlib import Path

import numpy as np
import pytest

import nlox_ctrl as nc

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("saved_again", [False, True])
def test_an_excerpt_in_format_2(saved_again, tmp_path):
    observer = nc.load(FOLDER / "format_2/excerpt.nlox")
    if saved_again:
        observer.save(tmp_path / "a.nlox")
        observer = nc.load(tmp_path / "a.nlox")
        (tmp_path / "a.excerpt").unlink()
        assert nc.load(tmp_path / "a.nlox").model.excerpt is None
    with np.load(FOLDER / "format_2/excerpt.npz") as expected:
        np.testing.assert_allclose(observer.run(u=expected["u"]), expected["x_hat"], 1e-9, 1e-11)
        [stretch] = observer.model.excerpt.stretches()
        np.testing.assert_allclose(stretch.T, [expected["u"], expected["x"]], atol=1e-4)


@pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
@pytest.mark.parametrize("kind", ["default", "paper", "attached"])
def test_a_format_1_observer_flags_what_its_retraining_left_out(kind, reactor):
    def runs(seed, degrees):
        inputs = {"T_R": lambda rng, samples, _: nc.MixedSteps()(rng, samples, degrees)}
        return nc.simulate(reactor, 3, 150, seed=seed, inputs=inputs)

    start, [cool, *_] = nc.load(FOLDER / f"format_1/{kind}.nlox"), runs(1, (62, 75))
    observer = nc.train(runs(0, (110, 130)), start=start, steps=100, plan=nc.Plan(effort=0.05))
    assert observer.info["retraining"]["outcome"] == "unchecked"
    assert (observer.assess(cool.y, cool.u).by_signal["T_R"][3:] & nc.Status.OUT_OF_RANGE).all()
