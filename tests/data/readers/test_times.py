"""Times in parts, packed into numbers, and in zones."""

import datetime
import zoneinfo

import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hybridfilt.data import read_tracks
from hybridfilt.data.stamps import stamps_ahead

FORMS = {
    "GMT Date,Time": "%Y-%m-%d,%H:%M:%S",
    "Lcl Date,Lcl Time": "%d.%m.%Y,%H:%M:%S",
    "Date,Local Time": "%m/%d/%Y,%I:%M:%S %p",
    "year,month,day,hour,min,sec": "%Y,%m,%d,%H,%M,%S",
    "UTC_Year,UTC_Month,UTC_Day,UTC_Time": "%y,%m,%d,%H:%M:%S",
    "year,doy,hour,minute,second": "%Y,%j,%H,%M,%S",
    "Date,Hour,Minute,Second": "%Y/%m/%d,%H,%M,%S",
    "date,time": "%Y%m%d,%H%M%S",
    "BaseDateTime": "%Y-%m-%dT%H:%M:%S",
    "recorded": "%Y/%m/%d/%H:%M:%S.%f",
    "time": "%a %b %d %H:%M:%S %Y",
    "stamp": "%Y-%m-%d_%H-%M-%S",
    "t": "%H:%M:%S %d/%m/%Y",
    "Timestamp": "%Y%m%d %H%M%S",
}


def log(header, times):
    return f"{header},x,y\n" + "".join(f"{time},{row},5\n" for row, time in enumerate(times))


@pytest.mark.parametrize("header", FORMS)
@settings(max_examples=6, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.integers(1, 12), st.sampled_from([1, 25, 600, 18_000]), st.integers(1, 6))
def test_any_form_of_time_gives_the_same_instants_across_midnight(read, header, month, step, before):
    start = datetime.datetime(2023, month, 28) - datetime.timedelta(seconds=step * before)
    moments = [start + datetime.timedelta(seconds=step * row) for row in range(8)]
    tracks = read(log(header, [moment.strftime(FORMS[header]) for moment in moments]))
    assert tracks.time.tolist() == [step * row for row in range(8)]
    assert tracks.position[:, 0].tolist() == list(range(8))
    assert tracks.start_ns == start.replace(tzinfo=datetime.UTC).timestamp() * 10**9


@pytest.mark.parametrize(
    ("header", "times", "keywords", "step"),
    [
        ("date,time", ["210623,95958", "210623,95959", "210623,100000"], {}, 1),
        ("date,time", ["311223,235959.5", "010124,000000.0", "010124,0.5"], {}, 0.5),
        ("Date,Time", ["45365,23:59:59", "45366,00:00:00"], {}, 1),
        ("sec,nanosec", ["1 690 000 000,500 000 000", "1 690 000 001,0", "1 690 000 001,500 000 000"], {}, 0.5),
        ("utc", ["120058", "120059", "120100", "120101"], {}, 1),
        ("time", ["235958", "235959", "000000", "000001", "000002"], {}, 1),
        ("time", ["000058", "000059", "000100", "000101"], {}, 1),
        ("time", ["86397", "86398", "86399", "0", "1"], {}, 1),
        ("day,time", ["1,10:00:00", "2,10:00:01", "3,10:00:02"], {}, 86_401),
        ("Uhr,a,b,c,d,e,f,Fecha,Time", [f"0,0,0,0,0,0,0,2024-03-1{d},10:00:0{d}" for d in range(3)], {}, 86_401),
        ("time", ["120000", "120100", "120200"], {"time_unit": "hhmmss"}, 60),
        ("date,time", ["2020-08-01,1200", "2020-08-01,1800", "2020-08-02,0"], {"time_unit": "hhmm"}, 21_600),
        ("day_,tod", ["2020-08-01,86399", "2020-08-02,0"], {"time": ["day_", "tod"], "time_unit": "s"}, 1),
        ("time", ["23/06/21 23:59:30", "23/06/22 00:00:00", "23/06/22 00:00:30"], {}, 30),
        ("time", ["21/06/23 23:59:30", "22/06/23 00:00:00", "22/06/23 00:00:30"], {}, 30),
        ("time", ["01/02/2024 23:59:30", "02/02/2024 00:00:00", "02/02/2024 00:00:30"], {}, 30),
        ("time", ["21/06/23", "22/06/23"], {"year_first": True}, 365 * 86_400),
        ("time", [f"{hour % 24:02}:00:00" for hour in range(9, 60, 3)], {}, 10_800),
        ("hour,min,sec", ["23,59,59.5", "0,0,0", "0,0,0.5"], {}, 0.5),
        ("Time,ms", ["10:00:00,500", "10:00:00,750", "10:00:01,0"], {}, 0.25),
        (
            "datetime,millisecond",
            ["2024-01-01 10:00:00,500", "2024-01-01 10:00:00,750", "2024-01-01 10:00:01,0"],
            {},
            0.25,
        ),
        ("sec,nanosec", ["1690000000,600000000", "1690000000,800000000", "1690000001,0"], {}, 0.2),
        ("sec,nanosec", ["1690000000,800000000", "1690000001,0"], {"time": ["sec", "nanosec"]}, 0.2),
        ("header.stamp.secs,header.stamp.nsecs", ["7,500000000", "8,0", "8,500000000"], {}, 0.5),
        ("tv_sec,tv_usec", ["7,999999", "8,0", "8,1"], {}, 1e-6),
        ("timestamp,timestamp_sample", ["1500000000,1", "1500100000,2", "1500200000,3"], {}, 0.1),
        ("timestamp", ["1500000000", "1500100000", "1500200000"], {"time_unit": "us"}, 0.1),
        ("timestamp", ["1500000000", "1500086400", "1500172800"], {}, 86_400),
        ("time", ["0.5 s", "1000 ms", "1.5 s"], {}, 0.5),
        ("time", ["2024-03-31 01:59:30 CET", "2024-03-31 03:00:00 CEST"], {}, 30),
        ("time", ["2024-11-03 01:59:30 CDT", "2024-11-03 01:00:00 CST"], {}, 30),
        ("time", ["2024-03-31 01:59:30 Europe/Paris", "2024-03-31 03:00:00 Europe/Paris"], {}, 30),
        ("time,timezone", ["2024-03-31 01:59:30,+01:00", "2024-03-31 03:00:00,+02:00"], {}, 30),
        ("time", [f"2024-10-27 {t}" for t in ("02:00", "02:30", "02:00", "02:30")], {"time_zone": "Europe/Oslo"}, 1800),
    ],
)
def test_even_steps_in_seconds(read, header, times, keywords, step):
    tracks = read(log(header, times), **keywords)
    assert tracks.time.diff().tolist() == pytest.approx([step] * (len(times) - 1))
    assert (tracks.position[:, 0].tolist(), tracks.time_unit) == (list(range(len(times))), "s")


@pytest.mark.parametrize(
    ("header", "times", "time"),
    [
        ("time", ["100058", "100059", "100060", "100061"], [0, 1, 2, 3]),
        ("time", ["10000", "10100", "10200"], [0, 100, 200]),
        ("seconds,minutes", ["0,0", "30,0.5", "90,1.5"], [0, 30, 90]),
        ("time", ["15:00:00", "09:00:00", "12:00:00"], [0, 10_800, 21_600]),
    ],
)
def test_plain_times_stay_plain(read, header, times, time):
    assert read(log(header, times)).time.tolist() == time


@pytest.mark.parametrize(
    ("header", "times", "keywords", "words"),
    [
        ("timestamp", ["1500000000", "1500100000", "1500200000"], {}, "data.time_unit"),
        ("a,b", ["1,2", "1,3"], {"time": ["a", "b"]}, "make one time"),
        ("time", ["2024-01-01 10:00 IST", "2024-01-01 11:00 CST"], {}, "data.time_zone"),
        ("time", ["2024-03-31 02:30"], {"time_zone": "Europe/Oslo"}, "skips"),
        ("time", ["2024-03-31 02:30"], {"time_zone": "Mars/Olympus"}, "unknown"),
        ("time", ["2024-03-31T02:30Z"], {"time_zone": "Europe/Oslo"}, "leave data.time_zone out"),
        ("time", ["0", "1"], {"year_first": True}, "leave data.year_first out"),
        ("time", ["126100"], {"time_unit": "hhmmss"}, "not a valid time"),
    ],
)
def test_an_unclear_time_is_refused(refused, header, times, keywords, words):
    assert words in refused(log(header, times), **keywords)


def test_a_time_of_an_unfamiliar_name_is_found_beside_a_named_position(read):
    text = "Item1.Timestamp,Spot.X,Spot.Y,Crop.X,Crop.Y\n"
    text += "".join(f"2024-05-02T09:00:0{t}+02:00,{t},4,0,0\n" for t in (0, 1, 2, 7, 8))
    for keywords in ({"position": ["Spot.X", "Spot.Y"]}, {}):
        assert read(text, **keywords).time.tolist() == [0, 1, 2, 7, 8]


@pytest.mark.parametrize(
    ("time", "stamp", "ahead"),
    [
        ("2024-07-01T10:00:00+05:30", "2024-07-01T10:00:00+05:30", "2024-07-01T10:00:30.000000+05:30"),
        ("31.07.2024 10:00:00 -0400", "2024-07-31T10:00:00-04:00", "2024-07-31T10:00:30.000000-04:00"),
        ("2024-07-01 10:00:00 PDT", "2024-07-01T10:00:00-07:00", "2024-07-01T10:00:30.000000-07:00"),
        ("2024-07-01 10:00:00 IST", "2024-07-01T10:00:00", "2024-07-01T10:00:30.000000"),
        ("10:00:00", "10:00:00", "10:00:30.000000"),
    ],
)
def test_dates_are_given_back_in_their_own_zone(read, time, stamp, ahead):
    tracks = read(log("time", [time]))
    assert tracks.stamps.tolist() == [stamp]
    assert stamps_ahead(tracks, torch.tensor([30.0]), torch.tensor([-1])).tolist() == [ahead]


def test_a_data_frame_keeps_its_zone():
    times = pd.date_range("2024-03-31 01:59", periods=2, freq="min", tz=zoneinfo.ZoneInfo("Europe/Rome"))
    tracks = read_tracks(pd.DataFrame({"time": times, "x": [1, 2]}))
    assert tracks.stamps.tolist() == ["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"]
