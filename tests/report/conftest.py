import pytest

from nlox_ctrl.cli import main

SMALL = ["--steps=300", "--runs=16", "--samples=120", "--loops=1"]


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory):
    """The files of a small `nlox demo`."""
    folder = tmp_path_factory.mktemp("demo")
    with pytest.raises(SystemExit) as stop:
        main(["demo", "bioreactor", f"--out={folder}", *SMALL])
    assert not stop.value.code
    return folder
