import gzip
import json

import pytest

from ema_sim.traces import TraceError, read_trace, reader

HEADER = "TIMESTAMP,ContextTokens,GeneratedTokens\n"
ROWS = [
    "2024-03-15 23:59:58.5000000,1200,7\n",
    "2024-03-15 23:59:59,30,1\n",
    "2024-03-16 00:00:01.2500000,4,250\n",
]
AZURE = HEADER + "".join(ROWS)
REQUESTS = [(0, 1200, 7), (0.5, 30, 1), (2.75, 4, 250)]
BURSTGPT = "Timestamp,Session ID,Model,Request tokens,Response tokens,Total tokens,Log Type\n"


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        path = tmp_path / "trace"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path)

    return read_content


def requests(trace):
    return list(zip(trace.arrival_s, trace.input_tokens, trace.output_tokens, strict=True))


SAVED_FORMS = {
    "plain": AZURE,
    "crlf": AZURE.replace("\n", "\r\n"),
    "cr": AZURE.replace("\n", "\r"),
    "byte-order mark": AZURE.encode("utf-8-sig"),
    "utf-16": AZURE.encode("utf-16"),
    "utf-16 without a mark": AZURE.encode("utf-16-be"),
    "gzip": gzip.compress(AZURE.encode("utf-16")),
    "semicolons and decimal commas": AZURE.replace(",", ";").replace(".", ","),
    "tabs": AZURE.replace(",", "\t"),
    "spaces": AZURE.replace(",", " , "),
    "header case": " timestamp,context tokens,GENERATED_TOKENS\n" + "".join(ROWS),
    "title": ("Requêtes, mars\n\nsep=,\n" + AZURE).encode("cp1252"),
    "blank rows": AZURE.replace("\n", "\n\n,,\n"),
    "unsorted": HEADER + "".join(reversed(ROWS)),
    "joined files": HEADER + ROWS[0] + "\ufeff" + HEADER + ROWS[1] + ROWS[2],
    "thousands": AZURE.replace("1200", '"1,200"').replace(",30,", ",30.0,"),
    "iso": AZURE.replace(" ", "T").replace("00,1200", "00Z,1200"),
    "time zones": AZURE.replace("2024-03-15 23:59:59", "2024-03-16 05:29:59+05:30"),
    "day first": AZURE.replace("2024-03-15", "15.03.2024").replace("2024-03-16", "16.03.2024"),
    "american": AZURE.replace("2024-03-16 00:00:01.2500000", "3/16/24 12:00:01.25 AM"),
    "month names": AZURE.replace("2024-03-15", "15-Mar-2024"),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_trace_reads_the_same_however_it_was_saved(read, form):
    trace = read(SAVED_FORMS[form])
    assert (trace.format, trace.num_failed, requests(trace)) == ("azure", 0, REQUESTS)


def test_burstgpt_rows_without_a_response_are_counted_as_failed(read):
    trace = read(BURSTGPT + "5,a,GPT-4,9,0,9,API log\n45,b,GPT-4,8,2,10,x\n47.5,c,GPT-4,3,4,7,x\n")
    assert (trace.format, trace.num_failed) == ("burstgpt", 1)
    assert requests(trace) == [(0, 8, 2), (2.5, 3, 4)]


def test_mooncake_counts_milliseconds_and_orders_ties_by_length(read):
    rows = [(1500, 120_000, 2), (1500, 7, 3), (500, 9, 0)]
    keys = "timestamp", "input_length", "output_length"
    lines = (json.dumps(dict(zip(keys, row, strict=True), hash_ids=[1])) for row in rows)
    trace = read("\n\n".join(lines))
    assert (trace.format, requests(trace)) == ("mooncake", [(0, 9, 0), (1, 7, 3), (1, 120_000, 2)])


def test_other_rows_settle_a_decimal_mark(read):
    table = BURSTGPT.replace(",", ";") + "1,500;;;1;1\n"
    assert read(table + "2,25;;;1;1\n").arrival_s[1] == 0.75
    assert read(table + "1,600.5;;;1;1\n").arrival_s[1] == 100.5


def test_the_order_of_day_and_month_does_not_matter_within_one_day(read):
    trace = read(HEADER + "01/02/2024 10:00,1,1\n01/02/2024 10:01,1,1\n")
    assert list(trace.arrival_s) == [0, 60]


MOONCAKE = '{"timestamp": 0, "input_length": 1, "output_length": 1}\n'
BAD_FILES = [
    ("", "no header names"),
    ("a,b,c\n1,2,3\n", "line 1: no header names"),
    (HEADER, "no requests"),
    ("TIMESTAMP,ContextTokens\n", "line 1: GeneratedTokens is missing"),
    (HEADER.strip() + ",timestamp\n", "line 1: TIMESTAMP is given twice"),
    (AZURE + "2024-03-16 00:00:02,-4,1\n", "line 5: ContextTokens '-4' is not a whole number"),
    (AZURE + "2024-03-16 00:00:02,4,1.5\n", "line 5: GeneratedTokens '1.5' is not a whole"),
    (AZURE + "2024-03-16 00:00:02,4\n", "line 5: 2 fields, where the header has 3"),
    (AZURE + "2024-03-16 00:00:02,1,200,4\n", "line 5: 4 fields"),
    (AZURE + "2024-02-30 00:00:02,4,1\n", "line 5: TIMESTAMP '2024-02-30 00:00:02' is not a date"),
    (AZURE + "17:04.0,4,1\n", "line 5: TIMESTAMP '17:04.0' is not a date and time"),
    (AZURE + '"2024,4,1\n' + ROWS[0], "line 5: not a row of a table"),
    (HEADER + "01/02/2024 10:00,1,1\n02/02/2024 10:00,1,1\n", "line 2: '01/02/2024' may have"),
    (BURSTGPT.replace(",", ";") + "1,500;;;1;1\n", "line 2: '1,500' has a decimal or a thousands"),
    (BURSTGPT + "nan,,,1,1\n", "line 2: Timestamp 'nan' is not a time"),
    (BURSTGPT + "1,,,1,0\n", "every request is marked as failed"),
    (MOONCAKE + MOONCAKE[:20], "line 2: expected one JSON object"),
    (MOONCAKE + MOONCAKE.replace("1}", "null}"), "line 2: output_length 'None' is not"),
    (MOONCAKE + '{"a":' * 100_000, "line 2: nested too deeply"),
    (AZURE + "x" * 2**21, "line 5: longer than"),
    (gzip.compress(AZURE.encode())[:-12], "cut short"),
    (b"PK\x03\x04rest", "save it as CSV"),
]


@pytest.mark.parametrize(("content", "message"), BAD_FILES, ids=[m for _, m in BAD_FILES])
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(read, tmp_path, content, message):
    with pytest.raises(TraceError) as raised:
        read(content)
    assert str(raised.value).startswith(f"{tmp_path / 'trace'}: ")
    assert message in str(raised.value)
    assert "\n" not in str(raised.value)


def test_a_missing_file_is_a_trace_error(tmp_path):
    with pytest.raises(TraceError, match="No such file"):
        read_trace(tmp_path / "absent.csv")


def test_reading_stops_at_the_limit_of_requests(read, monkeypatch):
    monkeypatch.setattr(reader, "MAX_REQUESTS", 2)
    with pytest.raises(TraceError, match="line 4: more than 2 requests"):
        read(AZURE)
