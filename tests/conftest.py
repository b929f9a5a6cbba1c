"""Fixtures for all tests. A trained observer is built once, even under several workers."""

import os
from pathlib import Path

import pytest
from filelock import FileLock

import nlox_ctrl as nc
from nlox_ctrl.cli import main
from plant_models import bioreactor, williams_otto

REAL_LOGS = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_logs():
    if not REAL_LOGS.is_dir():
        pytest.skip("the real plant logs are not beside this checkout")
    return REAL_LOGS


@pytest.fixture
def nlox(capsys):
    """Run the command line in this process; return its exit status, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def built_once(tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    def get(name, build):
        path = folder / f"{name}.nlox"
        with FileLock(folder / f"{name}.lock"):
            if not path.exists():
                observer = build()
                observer.save(path, excerpt=observer.model.excerpt is not None)
        return nc.load(path)

    return get


@pytest.fixture(scope="session")
def reactor():
    """Williams-Otto with sensor noise of 1 % of each output's range."""
    return williams_otto.plant.variant(noise={"E": 0.004, "P": 0.0012})


@pytest.fixture(scope="session")
def reactor_runs(reactor):
    return nc.simulate(reactor, 60, 250, seed=1)


@pytest.fixture(scope="session")
def reactor_tests(reactor):
    return nc.simulate(reactor, 12, 250, seed=2)


@pytest.fixture(scope="session")
def reactor_observer(built_once, reactor_runs):
    return built_once("reactor", lambda: nc.train(reactor_runs, steps=1500))


@pytest.fixture(scope="session")
def bioreactor_runs():
    return nc.simulate(bioreactor.plant, 60, 250, seed=1)


@pytest.fixture(scope="session")
def bioreactor_observer(built_once, bioreactor_runs):
    return built_once("bioreactor", lambda: nc.train(bioreactor_runs, steps=1000))
