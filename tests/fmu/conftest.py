"""FMUs for the tests: `lag.c` for both versions of FMI, and the example's, built by pythonfmu."""

import re
import zipfile
from pathlib import Path

import fmpy
import pytest
from pythonfmu import FmuBuilder

import nlox_ctrl as nc
from nlox_ctrl.export.compiler import compiled, native_compiler

HERE = Path(__file__).parent
FIXED = 'causality="parameter" variability="fixed"'
# The name, the type, and the attributes of the variable and of its type, in the order of lag.c.
VARIABLES = [
    ("tank.x", "Real", 'initial="exact"', 'start="0.25" declaredType="Level"'),
    ("der(tank.x)", "Real", "", 'derivative="{x}"'),
    ("u", "Real", 'causality="input"', 'start="0.5" min="0" max="1" unit="V"'),
    ("y", "Real", 'causality="output"', 'max="1e60"'),
    ("k", "Real", 'causality="parameter" variability="tunable"', 'start="1" min="0.1"'),
    ("top", "Real", FIXED, 'start="1e9"'),
    ("fault", "Integer", FIXED, 'start="0"'),
    ("laps", "Real", 'variability="discrete"', ""),
    ("gear", "Integer", 'causality="input" variability="discrete"', 'start="0" min="0" max="3"'),
    ("geared", "Integer", 'variability="discrete"', ""),
]


def source(version):
    """Return lag.c, with each other function that the standard asks for as one that fails."""
    text = (HERE / "lag.c").read_text()
    common, old, new = re.split(r"#if FMI == 2|#else\n(?=ACCESS)", text)
    own = common + (old if version == 2 else new)
    defined = re.findall(r"(?:F\(|NOTHING\(|\*fmi\d)(\w+)", own)
    defined += [
        verb + kind for kind in re.findall(r"ACCESS\((\w+)", own) for verb in ("Get", "Set")
    ]
    header = (Path(fmpy.__file__).parent / f"c-code/fmi{version}Functions.h").read_text()
    others = sorted(set(re.findall(r"fmi\d(\w+)TYPE", header)) - set(defined))
    return text + "".join(f"F({name})(void) {{ return 3; }}\n" for name in others)


def description(version):
    rows = []
    for reference, (name, kind, outer, inner) in enumerate(VARIABLES):
        own, inner = (
            f'name="{name}" valueReference="{reference}" {outer}',
            inner.format(x=3 - version),
        )
        rows.append(
            f"<ScalarVariable {own}><{kind} {inner}/></ScalarVariable>"
            if version == 2
            else f"<{'Float64' if kind == 'Real' else 'Int32'} {own} {inner}/>"
        )
    level = 'unit="m" min="-1" max="2"'
    if version == 2:
        types = f'<SimpleType name="Level"><Real {level}/></SimpleType>'
        structure = '<Derivatives><Unknown index="2"/></Derivatives>'
    else:
        types = f'<Float64Type name="Level" {level}/>'
        structure = (
            '<ContinuousStateDerivative valueReference="1"/><EventIndicator valueReference="5"/>'
        )
        pair = f'name="pair" valueReference="10" {FIXED} start="7 8"'
        rows.append(f'<Float64 {pair}><Dimension start="2"/></Float64>')
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="lag" guid="0"
        instantiationToken="0" numberOfEventIndicators="1">
        <ModelExchange modelIdentifier="lag"/>
        <CoSimulation modelIdentifier="lag" canHandleVariableCommunicationStepSize="true"/>
        <TypeDefinitions>{types}</TypeDefinitions><DefaultExperiment stepSize="0.2"/>
        <ModelVariables>{"".join(rows)}</ModelVariables>
        <ModelStructure>{structure}</ModelStructure></fmiModelDescription>"""


@pytest.fixture(scope="session")
def lags(tmp_path_factory):
    """The file for each version of FMI."""
    try:
        compiler = native_compiler()
    except nc.NloxError as error:
        pytest.skip(str(error))
    folder = tmp_path_factory.mktemp("fmus")
    for version, platform in ((2, fmpy.platform), (3, fmpy.platform_tuple)):
        with (
            compiled(compiler, {"lag.c": source(version)}, "-O0", f"-DFMI={version}") as library,
            zipfile.ZipFile(folder / f"lag{version}.fmu", "w") as archive,
        ):
            archive.write(library, f"binaries/{platform}/lag{fmpy.sharedLibraryExtension}")
            archive.writestr("modelDescription.xml", description(version))
    return {version: folder / f"lag{version}.fmu" for version in (2, 3)}


@pytest.fixture(scope="session")
def tanks(tmp_path_factory):
    script = HERE.parents[1] / "examples/models/two_tanks.py"
    return FmuBuilder.build_FMU(script, dest=tmp_path_factory.mktemp("fmus") / "tanks.fmu")
