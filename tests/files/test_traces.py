import gzip
import json
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from slotwise import InputError
from slotwise.workload.trace import TraceFormat, load_trace

ROWS = [(0, "café", 1.5), (0, "007", 0.25), (61.5, "a,b", 1200.125), (90_000, "café", 2)]
EPOCH = 1_736_810_000  # 13 January 2025, which cannot be read month first


def table(header="time,service,duration", time=str, length=str, mark=",", rows=ROWS):
    lines = [mark.join(f'"{c}"' for c in (time(t), name, length(d))) for t, name, d in rows]
    return "\n".join([header.replace(",", mark), *lines, ""])


def date(form, zone=UTC):
    return lambda t: datetime.fromtimestamp(EPOCH + t, zone).strftime(form)


def comma(number):
    return str(number).replace(".", ",")


def load(tmp_path, content, **form):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_trace(path, TraceFormat(**form))


FORMS = {
    "clean": table(),
    "usual names": table("@Timestamp, Model Name ,ExecTime (s)"),
    "milliseconds": table("t_ms,func,latency_ms", lambda t: t * 1000, lambda d: d * 1000),
    "units in cells": table(length=lambda d: f"{d * 1000}ms"),
    "epoch seconds": table(time=lambda t: EPOCH + t),
    "epoch milliseconds": table(time=lambda t: int((EPOCH + t) * 1000)),
    "epoch nanoseconds": table(time=lambda t: int((EPOCH + t) * 10) * 10**8),
    "dates": table(time=date("%Y-%m-%d %H:%M:%S.%f")),
    "zones": table(
        time=lambda t: date("%Y-%m-%dT%H:%M:%S.%f%z", timezone(timedelta(hours=t % 7 // 1)))(t)
    ),
    "day first": table(time=date("%d/%m/%Y %H:%M:%S.%f")),
    "month first": table(time=date("%m/%d/%Y %I:%M:%S.%f %p")),
    "web log": table(time=date("[%d/%b/%Y:%H:%M:%S.%f %z]")),
    "date and time apart": table("Date,Time,service,duration", date('%Y-%m-%d","%H:%M:%S.%f')),
    "end times": table("end_time,service,duration", rows=[(t + d, n, d) for t, n, d in ROWS]),
    "start and end": table("start,service,end", rows=[(t, n, t + d) for t, n, d in ROWS]),
    "unsorted": table(rows=ROWS[::-1]),
    "semicolons and decimal commas": table(time=comma, length=comma, mark=";"),
    "thousands": table(time="{:,.1f}".format, length="{:,}".format),
    "tabs": table(mark="\t"),
    "title and blank rows": "Requests by service, over time\n\n"
    + table().replace("\n", "\r\n,,\r\n"),
    "joined files": table(rows=ROWS[:2]) + table(rows=ROWS[2:]),
    "bom": table().encode("utf-8-sig"),
    "utf-16": table(mark="\t").encode("utf-16"),
    "bare utf-16": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "a hole left by copytruncate": bytes(70_000) + table().encode(),
    "stray bytes in an unused column": table("time,service,duration,agent", length='{}","?'.format)
    .encode()
    .replace(b"?", b"\xe9\xff"),
    "gzip": gzip.compress(table().encode()),
    "json lines": "\n".join(
        json.dumps({"ts": t, "req": {"model": n}, "duration": d}) for t, n, d in ROWS
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_requests(tmp_path, form):
    trace = load(tmp_path, FORMS[form])
    names = [trace.names[service] for service in trace.services]
    assert list(zip(trace.times, names, trace.durations, strict=True)) == sorted(ROWS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "1: the file is empty"),
        (b"time,service\n0,a\n1,caf\xe9\n2,caf\xe8\n", r"3: 'caf\?' has bytes .*--encoding"),
        (b"time,service,duration (\xb5s)\n0,a,5\n", "1: .*--encoding"),
        ("time,service\n", "1: there are no requests"),
        ("0,a,1\n1,b,2\n", "1: found no time column"),
        (
            "time,colour\n0,a\n",
            "1: found no service column among time, colour; .* --service-column",
        ),
        ("time,timestamp,service\n0,0,a\n", "1: 'time' and 'timestamp' could each be the time"),
        ("time,service\n0,a\n\nTotal,2\n", "4: 'Total' is not a number"),
        ("time,service\n0,a\n,b\n", "3: the time is missing"),
        ("time,service\n0,a\nnan,b\n", "3: 'nan' is not a number"),
        ("time,service,duration\n0,a,1\n1,b\n", "3: 2 fields, but the header has 3"),
        ("time,service,duration\n0,a,1,5\n", "2: 4 fields.*decimal commas"),
        ("time,service,duration\n0,a,-1\n", "2: the duration -1 is negative"),
        ("time,service,duration\n0,a,slow\n", "2: 'slow' is not a duration"),
        ('time,service\n0,"a\n1,b\n', "2: a quote is unclosed"),
        ("time;service;duration\n0;a;1,234\n", "2: '1,234' may have a decimal mark or"),
        ("time;service;duration_ms\n0;a;9.496\n", "2: '9.496' may have a decimal mark or"),
        ("time,service\n01/02/2024 10:00,a\n01/03/2024 10:00,a\n", "2: .*--date-order"),
        ("time,service\n2024-01-01T00:00Z,a\n2024-01-01T00:01,a\n", "3: some times have a zone"),
        ("time,service\n2024-01-01 00:00 XST,a\n", "2: .*zone as an offset"),
        ("time,service\n2024-01-01,a\n7,a\n", "3: '7' is not a time"),
        ("time,service\n1700000000,a\n1700000000000,a\n", "3: .*looks like ms"),
        ("time,service\n23:59:00,a\n00:01:00,a\n", "3: .*next day"),
        ("start,end,service\n5,4,a\n", "2: the request ends before it starts"),
        ("0,a\ntime,service\n1,a\n", "1: this looks like a request, above the header"),
        ('{"time": 0, "model": "a"}\n{"time": 1,\n', "2: expected one JSON object"),
        (gzip.compress(b"time,service\n0,a\n", mtime=0)[:-9], " cannot read it: broken gzip"),
    ],
)
def test_what_is_broken_or_ambiguous_gets_its_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"log.csv:{message}"):
        load(tmp_path, text)


def test_flags_settle_what_is_ambiguous(tmp_path):
    text = "at;was;took\n01/02/2024 10:00;модель;1,234\n01/03/2024 10:00;модель;2\n".encode(
        "cp1251"
    )
    form = {"date_order": "mdy", "decimal": ",", "duration_unit": "ms", "encoding": "cp1251"}
    trace = load(tmp_path, text, columns={"time": "AT", "service": "was"}, **form)
    assert (trace.names, trace.times[1], trace.durations[0]) == (["модель"], 86400, 0.001234)


def test_no_row_is_dropped_for_a_blank(tmp_path):
    trace = load(tmp_path, "time,service,duration\n0,a,\n1,,2\n")
    assert np.isnan(trace.durations).tolist() == [True, False]
    assert "1 rows name no service, the first on line 3" in trace.notes[1]
