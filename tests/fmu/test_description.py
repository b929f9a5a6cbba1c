import sys
import zipfile

import pytest

import nlox_ctrl as nc


def edited(source, path, old="", new="", binaries=True):
    with zipfile.ZipFile(source) as archive, zipfile.ZipFile(path, "w") as copy:
        for name in archive.namelist():
            if name.endswith(".xml"):
                copy.writestr(name, archive.read(name).decode().replace(old, new))
            elif binaries:
                copy.writestr(name, archive.read(name))
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_names_units_and_limits_come_from_the_description(lags, version):
    plant = nc.from_fmu(lags[version])
    assert (plant.name, plant.dt, plant.lead_in) == ("lag", 0.2, 300)
    assert plant.states == (nc.State("tank.x", 0.25, "m", (-1, 2)),)
    assert plant.inputs == (nc.Input("u", (0, 1), "V"), nc.Input("gear", (0, 3)))
    assert plant.outputs == (nc.Output("y"),)
    assert nc.from_fmu(lags[version], states=[nc.State("tank.x", (0, 1))]).lead_in == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"states": ["tank.X"]}, "Did you mean 'tank.x'"),
        ({"states": [nc.State("tank.x", 0, noise=0.1)]}, "Noise cannot be added"),
        ({"states": [nc.State("tank.x", 0, "cm")]}, "in m in lag2.fmu, but in cm"),
        ({"states": []}, "Name the variables"),
        ({"inputs": ["y"]}, "Unknown input of lag2.fmu: 'y'"),
        ({"inputs": ["k"]}, "no range for its input 'k'"),
        ({"inputs": [nc.Input("u", (0, 5))]}, "takes 'u' from 0 to 1, but it is given 5"),
        ({"inputs": [nc.Input("u", (0, 1), delay=0.3)]}, r"multiple of 0\.2"),
        ({"outputs": [3]}, "outputs must be a list of names"),
        ({"parameters": ["y"]}, "does not let 'y' be set"),
        ({"interface": "me"}, "Choose from: co-simulation, model-exchange"),
        ({"dt": -1}, "dt must be"),
    ],
)
def test_bad_arguments(lags, arguments, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.from_fmu(lags[2], **arguments)


def test_bad_files(lags, tmp_path, monkeypatch):
    path = tmp_path / "model.fmu"
    with pytest.raises(nc.NloxError, match="There is no file"):
        nc.from_fmu(path)
    path.write_bytes(lags[2].read_bytes()[:500])
    with pytest.raises(nc.NloxError, match="cannot be read as an FMU"):
        nc.from_fmu(path)
    with pytest.raises(nc.NloxError, match="no binary for this machine"):
        nc.from_fmu(edited(lags[2], path, binaries=False))
    with pytest.raises(nc.NloxError, match="suggests no step"):
        nc.from_fmu(edited(lags[2], path, 'stepSize="0.2"'))
    plant = nc.from_fmu(edited(lags[2], path, 'Identifier="lag"', 'Identifier="other"'))
    with pytest.raises(nc.NloxError, match=r"failed as it started.*other"):
        nc.simulate(plant, 1, 5)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(nc.NloxError, match=r"pip install .nlox_ctrl\[fmu\]"):
        nc.from_fmu(lags[2])


def test_a_fixed_step_is_kept(lags, tmp_path):
    rigid = edited(lags[2], tmp_path / "rigid.fmu", 'StepSize="true"', 'StepSize="false"')
    with pytest.raises(nc.NloxError, match=r"fixed steps of 0\.2.*got 0\.5"):
        nc.from_fmu(rigid, 0.5, interface="co-simulation")
    for dt in (0.5, 0.6):
        [run] = nc.simulate(nc.from_fmu(rigid, dt, inputs=[nc.Input("u", (0, 0))], lead_in=0), 1, 3)
        assert run.x[2, 0] == pytest.approx(0.25 * 2.718281828 ** (-2 * dt), abs=1e-5)


def test_only_a_tunable_parameter_can_be_disturbed(lags):
    task = nc.Task({"y": 1.0}, disturbances={"top": (0, 1)})
    with pytest.raises(nc.NloxError, match="fixes 'top' when it starts"):
        task.simulate(nc.from_fmu(lags[2], parameters="top"), 5, 500)


@pytest.mark.parametrize(
    "job",
    [
        nc.EKF,
        nc.UKF,
        nc.MHE,
        nc.ParticleFilter,
        nc.RiccatiEKF,
        lambda plant: nc.augment(plant, {"u": (0, 0.1)}),
        nc.diagnose,
        lambda plant: nc.tune("ekf", plant, nc.simulate(plant, 1, 80)),
        lambda plant: nc.identify(plant, nc.simulate(plant, 1, 80)),
        lambda plant: nc.train(nc.simulate(plant, 2, 80), plant=plant),
        lambda plant: nc.MPC(plant, nc.Task({"y": 1.0})),
        lambda plant: nc.train_controller(plant, nc.Task({"y": 1.0})),
    ],
)
def test_what_needs_equations_names_the_way_round(lags, job):
    with pytest.raises(nc.NloxError, match=r"is an FMU.*observer\.as_plant\(\)"):
        job(nc.from_fmu(lags[3], inputs="u", parameters="k"))
