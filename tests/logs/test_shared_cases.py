"""Small files in the forms that instruments and historians write."""

from pathlib import Path

import numpy as np
import pytest

import nlox_ctrl as nc

FILES = Path(__file__).parents[3] / "shared" / "cases" / "files"
pytestmark = [
    pytest.mark.skipif(not FILES.is_dir(), reason="the sample files are not beside this checkout"),
    pytest.mark.filterwarnings("ignore::nlox_ctrl.core.errors.NloxWarning"),
]
# The file, its sample time, and a signal with its count, first and last values, and unit.
CASES = [
    ("labview.lvm", 0.02, "pressure", 8, 1.1, 1.17, "bar"),
    ("bioreactor_wrong_header.csv", 60, "Unit 1.pH1.PV", 8, 6, 6.07, "pH"),
    ("bioreactor_sections.csv", 60, "Unit 1.T1.PV", 8, 30, 30.7, "°C"),
    ("bioreactor_sections.csv", 60, "Unit 2.T2.PV", 8, 40, 40.7, "°C"),
    ("cycler_long_preamble.txt", 1, "Ecell/V", 4, 3.9, 3.87, None),
    ("cycler_event_rows.csv", 5, "Voltage", 17, 3.3, 3.425, None),
    ("scope_struct_with_time.mat", 0.01, "speed", 20, 0, 0.38, None),
    ("flux_annotated.csv", 10, "damp north", 6, 40, 40.5, None),
    ("flux_annotated.csv", 10, "warmth south", 6, 23, 23.5, None),
    ("home_history.csv", 3600, "sensor.hall", 9, 20, 20.9, None),
    ("home_history.csv", 3600, "sensor.garden", 9, 5, 5.9, None),
    ("sonde_means_above.csv", 3600, "Temp °C", 8, 12, 13.4, None),
    ("sonde_sensor_list_above.csv", 60, "°C", 3, 12, 12.4, None),
    ("building_no_year.csv", 900, "HALL:Air Temperature", 11, 20, 19.55, "C"),
    ("logger_unnamed_time.csv", 10, "Inlet", 10, 20, 20.9, "C"),
    ("day_fraction_with_notes.xls", 5, "tracer", 10, 1, 1.9, "mg/L"),
    ("logger_three_header_rows.dat", 60, "AirT", 6, 10, 10.5, "Deg C"),
    ("modelica_result_v4.mat", 0.01, "pump.flow", 20, 2, 1.81, None),
    ("plain_v4.mat", 0.01, "level", 20, 1, 1.19, None),
    ("whole_rows_quoted.csv", 1, "Potential", 8, 3.6, 3.67, "V"),
    ("old_excel.xls", 10, "temp", 10, 20, 21.8, None),
    ("logger_hash_column.csv", 1800, "Temp, °C (LBL: roof)", 600, 20, 20.839, "LBL: roof"),
    ("plc_scope_pairs.csv", 0.002, "torque", 60, 6, 5.963, None),
    ("serial_torn_first_line.log", 1, "3", 60, 6, 5.963, None),
    ("trend_time_per_tag.csv", 1, "Oven", 60, 20, 20.839, None),
    ("trend_time_per_tag.csv", 2, "Flow", 60, 6, 5.963, None),
    ("cycler_step_clock.csv", 60, "Voltage", 60, 6, 5.963, "V"),
    ("plc_trace_nanoseconds.csv", 0.002, "Axis.Pos:LREAL", 60, 20, 20.839, None),
    ("serial_name_value.txt", 1, "Bus Voltage", 60, 6, 5.96, "V"),
    ("scope_start_increment.csv", 1e-4, "CH2", 60, 6, 5.96, "Volt"),
    ("scope_settings_beside.csv", 0.002, "2", 60, 20, 20.839, None),
    ("scope_numbered_channels.csv", 0.001, "2", 60, 6, 5.963, "Volt"),
    ("merged_group_header.xlsx", 86_400, "出料 密度", 60, 24, 24.839, None),
    ("r_row_names.txt", 60, "Temperature", 30, 20.1, 20, None),
    ("gbk_short_header.csv", 60, "压力", 60, 6, 5.963, None),
    ("controldesk_xy.mat", 0.01, "Torque", 60, 6, 5.963, "Nm"),
    ("to_file_time_row.mat", 0.002, "data3", 60, 6, 5.963, None),
    ("simulink_dataset.mat", 5e-4, "angle", 60, 6, 5.963, None),
]


@pytest.mark.parametrize(("name", "dt", "signal", "count", "first", "last", "unit"), CASES)
def test_each_file_gives_one_run(name, dt, signal, count, first, last, unit):
    if name == "old_excel.xls":
        pytest.importorskip("xlrd")
    (run,) = nc.read_runs(FILES / name, outputs=signal)
    known = run.y[~np.isnan(run.y)]
    assert run.dt == pytest.approx(dt, rel=0.01)
    assert (len(known), known[0], known[-1]) == pytest.approx((count, first, last))
    assert run.units.get(signal) == unit
