import csv
import gzip
import json
import os
import pty
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from eci_stream.cli import main
from tests.support.commands import eci

ROWS = [f"=1+1,{1767225600000 + n * 3600000},{-n / 3},{n * 37 % 11 - n / 3}" for n in range(200)]
TEXT = "\n".join(["series,time,forecast,actual", *ROWS, "=1+1,2027-01-01T00:00Z,5,", ""])


def replay(*args, **options):
    return CliRunner().invoke(main, ["replay", *map(str, args)], catch_exceptions=False, **options)


def test_a_row_per_interval_and_level_that_the_summary_agrees_with(save, tmp_path):
    out = tmp_path / "out.csv"
    report = json.loads(replay(save(TEXT), "--out", out, "--level", 0.9, "--level", 0.5, "--json").stdout)
    lines = out.read_text().splitlines()
    assert lines[0] == "series,time,horizon,issued_at,forecast,level,lower,upper,status,actual,covered"
    assert lines[3] == f"'=1+1,2026-01-01T01:00:00Z,,2026-01-01T00:00:00Z,{-1 / 3},0.5,,,warming,{4 - 1 / 3},true"
    assert lines[-1].endswith(",warming,,")  # No label has told how errors grow over a lead of a year.
    assert (len(lines), report["intervals"], report["rejected"]) == (403, 201, [])

    rows = [row for row in csv.DictReader(lines) if row["status"] == "calibrated" and row["actual"]]
    for summary in report["coverage"]:
        judged = [
            [float(r[key]) for key in ("lower", "actual", "upper")]
            for r in rows
            if float(r["level"]) == summary["level"]
        ]
        assert (summary["n"], summary["n"] + summary["warming"], summary["unlabelled"]) == (len(judged), 200, 1)
        assert summary["misses"] == sum(not lower <= actual <= upper for lower, actual, upper in judged)
        assert summary["mean_width"] == pytest.approx(sum(upper - lower for lower, _, upper in judged) / len(judged))


def test_the_batch_size_changes_nothing(save, monkeypatch):
    whole = replay(save(TEXT), "--out", "-").stdout
    monkeypatch.setattr("eci_stream.backtest.driver._BATCH", 7)
    assert replay(save(TEXT), "--out", "-").stdout == whole


def test_a_pipe_holds_only_the_rows(save):
    piped = eci("replay", "-", "--out", "-", input=gzip.compress(f"{TEXT}The end\n".encode()), text=False)
    assert piped.stdout.decode() == replay(save(TEXT), "--out", "-").stdout
    assert piped.stderr.startswith(b"standard input, line 203: skipped 1 row")
    assert b"\x1b" not in piped.stderr


def test_rejected_events_are_reported_by_line(save):
    result = replay(save(TEXT + "b,2026-01-01T00:00Z,1e99,1\nb,9999-01-01T00:00Z,1,\n"), "--json")
    rejected = [(refusal["line"], refusal["reason"]) for refusal in json.loads(result.stdout)["rejected"]]
    assert rejected == [(203, "value_too_large"), (204, "time_out_of_range")]
    assert "line 203: rejected (value_too_large)" in result.stderr


def test_the_configured_zone_is_the_default(save):
    file = save("time,forecast,actual\n2026-01-01 09:00,1,2\n")
    assert ",2026-01-01T00:00:00Z," in replay(file, "--out", "-", env={"ECI_TZ": "Asia/Tokyo"}).stdout
    assert ",2026-01-01T09:00:00Z," in replay(file, "--out", "-", "--tz", "UTC", env={"ECI_TZ": "Asia/Tokyo"}).stdout


def test_bad_input_exits_with_2_and_overwrites_nothing(save, tmp_path):
    file, out = save(TEXT), save("earlier")
    for args, message in [
        ((file, "--out", file), "would overwrite the input"),
        ((tmp_path / "none.csv", "--out", out), "No such file"),
        ((save("time,actual\n2026-01-01,1"), "--out", out), "--forecast-col"),
        ((file, "--out", tmp_path / "no" / "out.csv"), "Cannot write"),
    ]:
        result = replay(*args)
        assert (result.exit_code, message in result.stderr) == (2, True)
    assert (file.read_text(), out.read_text()) == (TEXT, "earlier")


def test_long_work_shows_progress_on_a_terminal_only():
    script = (
        "import time; from eci_stream.files.progress import progress_bar\n"
        "with progress_bar('Working', 2) as report: time.sleep(0.6); report(1)"
    )
    command, env = [sys.executable, "-c", script], {**os.environ, "TERM": "xterm"}
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as shown, open(terminal, "wb") as stderr:  # noqa: PTH123
        subprocess.run(command, stderr=stderr, env=env, check=True)
        assert b"Working" in shown.read(65536)
    assert subprocess.run(command, capture_output=True, env=env, check=True).stderr == b""


def test_the_manual_s_commands_run(shared_data, tmp_path, monkeypatch):
    manual = (Path(__file__).resolve().parents[2] / "docs/files.md").read_text()
    monkeypatch.chdir(tmp_path)
    Path("demand.csv").write_text(re.search(r"```csv\n(.*?)```", manual, re.S)[1])
    Path("entsoe.csv").symlink_to(shared_data / "exports/entsoe_load_CH_autumn_dst.csv")
    commands = [shlex.split(block.replace("\\\n", "")) for block in re.findall(r"```sh\n(.*?)```", manual, re.S)]
    for name in ("isolf", "pal"):
        (tmp_path / f"{name}.csv").symlink_to(shared_data / "downloads" / f"nyiso_{name}.csv")
    printed = [replay(*command[2:]).stdout.splitlines()[-1] for command in commands]
    assert printed == ["2 intervals.", "300 intervals.", "24 intervals."]
