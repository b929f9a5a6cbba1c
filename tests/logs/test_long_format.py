"""A row for each tag and time: nothing is overwritten or left out without a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import nlox_ctrl as nc

LOWS = {"damp north": 40, "damp south": 43, "warmth north": 20, "warmth south": 23}


def rooms(south_late=0):
    rows = [
        (10 * k + south_late * ("south" in name), low + k / 8, *name.split())
        for name, low in LOWS.items()
        for k in range(6)
    ]
    return pd.DataFrame(rows, columns=["_time", "_value", "_field", "room"])


def known(log, name):
    return log[name][~np.isnan(log[name])]


@pytest.mark.parametrize("long", [None, "_field,_value", "_field,room,_value"])
@pytest.mark.parametrize("south_late", [0, 3])
def test_a_tag_may_be_several_columns(read, long, south_late):
    notes = "#group,false,false,false,true,true\n#datatype,string,long,double,string,string\n"
    names, *rows = rooms(south_late).to_csv(index=False).splitlines()
    log = read(notes + "\n".join([f",result,{names}", *(f",,{row}" for row in rows)]), long=long)
    assert list(log.columns) == list(LOWS)
    for name, low in LOWS.items():
        assert_array_equal(known(log, name), low + np.arange(6) / 8)


def test_a_numbered_device_is_part_of_the_tag():
    log = nc.read_log(rooms().assign(room=lambda f: 1 + (f.room == "south")))
    assert_array_equal(log["warmth 2"], 23 + np.arange(6) / 8)


def test_rows_that_nothing_tells_apart_are_counted_and_refused():
    log = nc.read_log(rooms().drop(columns="room"))
    assert "12 values of damp and warmth are left out" in log.notes[0]
    with pytest.raises(nc.NloxError, match="--long TAG,TAG,VALUE"):
        log["damp"]


def test_a_correction_replaces_a_value_and_is_counted():
    frame = rooms().query("room == 'north'").assign(room="logger")
    frame.loc[99] = [0, 41.0, "damp", "by hand"]
    log = nc.read_log(frame)
    assert log["damp"][0] == 41 and "1 values of damp" in log.notes[0]


@pytest.mark.parametrize("names", ["entity_id,state,last_changed", "thing,value,at"])
def test_tags_that_never_share_a_time(read, names):
    rows = [
        f"{tag},{'unavailable' if k == 4 else low + k},2025-03-14T{10 + k}:00:{late + k:02}Z"
        for tag, low, late in (("hall", 20, 0), ("garden", 5, 30))
        for k in range(10)
    ]
    log = read("\n".join([names, *rows]))
    assert_array_equal(known(log, "garden"), [5, 6, 7, 8, 10, 11, 12, 13, 14])
    assert log.summary()["time"]["dt"] == pytest.approx(3600, abs=2)


def test_sensors_that_take_turns_in_a_wide_table_are_pointed_out():
    frame = pd.DataFrame({"time": range(20), "node": ["a", "b"] * 10, "temp": 1.0, "damp": 2.0})
    assert "--run-column 'node'" in nc.read_log(frame).notes[0]


def test_whatever_is_left_out_is_counted(read):
    log = read(
        "time,tag,value,quality,limit\n0,a,1,Good,5\n0,b,2,Bad,6\n1,a,3,Good,5\n1,b,4,Good,6\n"
        "2,,5,Good,6\n,a,6,Good,5\n"
    )
    assert log.notes == (
        "2 rows with no tag or no readable time are left out.",
        "1 values of bad quality count as missing.",
        "In long format, these columns are left out: limit.",
    )
