"""A user's program, written against 0.1.0. It prints what it saw as JSON. Never edit it to suit a later release.

`program.py offline` needs an empty working directory. `program.py online` also needs ECI_* and a running worker.
It prints numbers only for two-sided intervals of the paper's methods, and otherwise the names of the fields.
"""

import csv
import dataclasses
import io
import json
import os
import pickle
import socket
import subprocess
import sys
import time
import urllib.request
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import psycopg

from eci_stream import (
    Backtest,
    Calibration,
    Calibrator,
    EciError,
    InputError,
    IntervalEvent,
    OutcomeEvent,
    Prediction,
    Publisher,
    Score,
    replay,
    subscribe_intervals,
    subscribe_outcomes,
)

ECI = [sys.executable, "-m", "eci_stream"]
TIMES = [datetime(2026, 1, 13, tzinfo=UTC) + timedelta(hours=hour) for hour in range(60)]
FORECASTS = [100.0 + hour % 7 for hour in range(60)]
ACTUALS = [98.5 + hour * 37 % 11 for hour in range(60)]
FILE_FLAGS = [
    *("--time-col", "Tag", "--time-col", "Zeit", "--forecast-col", "Prognose", "--actual-col", "Ist"),
    *("--series-col", "Zähler", "--horizon-col", "Vorlauf", "--issued-col", "Erstellt", "--observed-col", "Gemessen"),
    *("--lower-col", "Unten", "--upper-col", "Oben", "--tz", "+01:00", "--date-order", "dmy"),
    *("--repeated-hour", "in-order", "--decimal", "comma", "--encoding", "cp1252"),
]
METHOD_FLAGS = ["--method", "eci", "--level", "0.8", "--level", "0.9", "--rate", "0.2", "--window", "10"]
VIEWS = "outcomes coverage coverage_by_day coverage_by_hour coverage_revised revisions unlabelled rejected gaps"


def eci(*args, exit_code=0, **options):
    result = subprocess.run([*ECI, *args], capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == exit_code, f"eci {args} exited with {result.returncode}: {result.stderr}"
    return result.stdout


def names(fields):
    return dict.fromkeys(fields, True)


def write_export():
    lines = ["Tag;Zeit;Zähler;Vorlauf;Erstellt;Gemessen;Prognose;Ist;Unten;Oben"]
    for at, forecast, actual in zip(TIMES, FORECASTS, ACTUALS, strict=True):
        stamps = (f"{at + timedelta(minutes=minutes):%d.%m.%Y %H:%M}" for minutes in (-120, 5))
        numbers = (f"{number:.1f}".replace(".", ",") for number in (forecast, actual, forecast - 2, forecast + 2))
        lines.append(";".join([f"{at:%d.%m.%Y;%H:%M}", "price/export", "2h", *stamps, *numbers]))
    Path("export.csv").write_text("\n".join(lines), encoding="cp1252")


def calibrator():
    calibration = Calibration("eci", [0.9, 0.8], 0.2, 10, sides="both", floor=0, cap=1000, log=False, band=True)
    assert Calibration.from_dict(calibration.to_dict()) == calibration == calibration.override(rate=0.2)
    assert calibration.keeps_state_of(calibration.override(floor=1)) and calibration.admits(-1.0)
    one = Calibrator(calibration=calibration)
    for at, forecast, actual in zip(TIMES, FORECASTS, ACTUALS, strict=True):
        prediction: Prediction = one.issue(time=at, forecast=forecast, band=(forecast - 1, forecast + 1))
        one = pickle.loads(pickle.dumps(Calibrator.load(saved=one.save())))
        assert one.learn(time=at, actual=actual)
    assert one.calibration == calibration and not one.learn(0, 1.0) and not one.learn(np.datetime64("2026"), None)
    default = Calibrator().issue(0, 1.0)
    try:
        Calibration(levels=[90])
    except InputError as error:
        assert isinstance(error, EciError) and isinstance(error, ValueError)
    else:
        raise AssertionError("A level of 90 was accepted.")
    return {
        "settings": calibration.to_dict(),
        "prediction": dataclasses.asdict(prediction),
        "bounds": prediction.bounds(level=0.9),
        "default": [default.status, default.levels, default.labels_seen],
    }


def backtests():
    calibration = Calibration(method="eci", levels=(0.8, 0.9), rate=0.2, window=10)
    frame = pd.DataFrame({"time": TIMES, "forecast": FORECASTS, "actual": ACTUALS})
    plain: Backtest = replay(frame, calibration)
    joined = replay(
        calibration=calibration,
        forecast=FORECASTS,
        actual=np.array(ACTUALS),
        time=frame["time"],
        series=["a", "b"] * 30,
        horizon=["3h"] * 60,
        issued_at=frame["time"] - timedelta(hours=3),
        observed_at=frame["time"] + timedelta(minutes=5),
        forecast_lower=frame["forecast"] - 1,
        forecast_upper=frame["forecast"] + 1,
    )
    seen = {}
    for name, backtest in {"plain": plain, "joined": joined}.items():
        assert backtest.calibration == calibration
        score: Score = backtest.score(0.9)
        arrays = ("lower", "upper", "actual", "calibrated", "labels_seen")
        seen[name] = {array: getattr(backtest, array)[-1].tolist() for array in arrays} | {
            "bounds": [side[-1] for side in backtest.bounds(level=0.8)],
            "score": dataclasses.asdict(score),
            "score of some": dataclasses.asdict(backtest.score(level=0.8, rows=slice(40, None))),
        }
    return seen


def file_commands():
    write_export()
    Path("empty.toml").write_text("version = 1")
    summary = eci("replay", "export.csv", "--out", "out.csv", "--json", *FILE_FLAGS, *METHOD_FLAGS)
    compared = eci(
        *("compare", "export.csv", "--method", "eci", "--method", "ogd", "--level", "0.8", "--window", "10", "--tune"),
        *("--only", "price/*", "--horizon", "2h", "--plot", "plot.svg", "--config", "empty.toml", "--json"),
        *FILE_FLAGS,
    )
    assert "<svg" in Path("plot.svg").read_text()
    naive = [at.replace(tzinfo=None) for at in TIMES]
    pd.DataFrame({"ds": naive, "yhat": FORECASTS}).to_excel("forecasts.xlsx", sheet_name="Plan", index=False)
    pd.DataFrame({"ds": naive, "y": ACTUALS}).to_csv("actuals.csv", index=False)
    two_files = eci(
        *("replay", "forecasts.xlsx", "--sheet", "Plan", "--actuals", "actuals.csv", "--series", "plant"),
        *("--tz", "Europe/Berlin", "--out", "-"),
        env=os.environ | {"ECI_METHOD": "ogd", "ECI_LEVELS": "0.5,0.7", "ECI_WINDOW": "5"},
    )
    eci("replay", "-", input="no,such\ncolumns,here\n", exit_code=2)
    assert "eci" in eci("--version") and "worker" in eci("-h")
    return {
        "replay --json": json.loads(summary),
        "replay --out": pd.read_csv("out.csv").iloc[-1:].to_dict("records"),
        "two files": pd.read_csv(io.StringIO(two_files), keep_default_na=False).iloc[-1:].to_dict("records"),
        "compare --json": json.loads(compared),
    }


def publish_and_subscribe():
    where = {"brokers": os.environ["ECI_BROKERS"], "app": "released", "config": os.environ["ECI_CONFIG"]}
    group = os.environ["ECI_CONSUMER_GROUP"] + ".program"
    with (
        subscribe_intervals("price/own", idle_seconds=120, **where) as intervals,
        subscribe_outcomes(series="price/own", group=group, from_start=True, idle_seconds=120, **where) as outcomes,
        Publisher(**where) as publisher,
    ):
        publisher.forecast("price/own", TIMES[1], 10.0, horizon=3, issued_at=TIMES[0], lower=9.0, upper=12.0)
        publisher.flush()
        interval: IntervalEvent = next(intervals)
        publisher.label("price/own", "2026-01-13T02:00:00", 13.0, observed_at="2026-01-13T01:05:00Z")
        publisher.label(series="price/own", time=1_768_266_000_000, value=11.0, observed_at=TIMES[5])
        settled: OutcomeEvent = next(outcomes)
        return {"interval": interval, "settled": settled, "revision": next(iter(outcomes))}


def kafka_commands():
    write_export()
    where = ["--brokers", os.environ["ECI_BROKERS"], "--app", "released", "--config", os.environ["ECI_CONFIG"]]
    eci("feed", "export.csv", "--speed", "1000000", *FILE_FLAGS, *where)
    tail = ["--from-start", "--idle", "120", "--json", *where]
    intervals = eci("tail", "--series", "price/export", "--count", "60", *tail).splitlines()
    rejected = eci("tail", "rejected", "--count", "1", *tail)
    return {"last interval": json.loads(intervals[-1]), "rejected": names(json.loads(rejected))}


def audit_commands():
    where = ["--database-url", os.environ["ECI_DATABASE_URL"], "--app", "released"]
    chosen = ["--series", "price/spot", "--series", "none/*", "--horizon", "", "--level", "0.8"]
    chosen += ["--since", "2026-01-02", "--until", "2026-01-05T00:00:00Z", *where]
    eci("audit", "--series", "none/*", "--since", "30d", "--check", *where, exit_code=1)
    verdict = json.loads(eci("verify", "--tolerance", "1e-9", "--json", *where))
    return {
        "audit --json": json.loads(eci("audit", "--json", *chosen)),
        "audit --csv": names(csv.DictReader(eci("audit", "--csv", *chosen).splitlines()).fieldnames),
        "verify --json": names(verdict) | {"ok": verdict["ok"]},
    }


def views():
    seen = {}
    with psycopg.connect(os.environ["ECI_DATABASE_URL"], options="-c timezone=UTC") as connection:
        connection.execute("SET ROLE eci_reader")
        for view in VIEWS.split():
            columns = connection.execute(f"SELECT * FROM eci.{view} LIMIT 0").description
            seen[view] = {"columns": {c.name: f"{place}: {c.type_display}" for place, c in enumerate(columns)}}
            if "series" in seen[view]["columns"]:
                order = ", ".join(key for key in ("level", "time", "day", "hour") if key in seen[view]["columns"])
                rows = f"SELECT to_json(v) FROM eci.{view} v WHERE series = 'price/spot' ORDER BY {order} LIMIT 2"
                seen[view]["rows"] = [row for (row,) in connection.execute(rows)]
        seen["given up"] = connection.execute(
            "SELECT series, time::text, level FROM eci.unlabelled ORDER BY 3"
        ).fetchall()
        seen["reasons"] = connection.execute("SELECT reason, original FROM eci.rejected ORDER BY 1").fetchall()
    return seen


def dashboard():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = ["--host", "127.0.0.1", "--port", str(port), "--allow-host", "eci.example", "--app", "released"]
    track = "series=price/spot&horizon=&level=0.8"
    paths = ["/healthz", "/readyz", "/", f"/?{track}&period=30d&scale=full", "/api/overview?search=price&page=1"]
    paths += ["/api/tracks?series=price/spot", f"/api/summary?{track}", f"/api/band?{track}&latest=10"]
    with subprocess.Popen([*ECI, "dashboard", *flags], stdout=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None and not is_listening(port):
                time.sleep(0.1)
            return {path: answer(f"http://127.0.0.1:{port}{path}") for path in paths}
        finally:
            server.terminate()


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def answer(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(urllib.request.Request(url, headers={"Host": "eci.example"}), timeout=120) as response:
        return [response.status, response.headers.get_content_type()]


PARTS = {
    "offline": (calibrator, backtests, file_commands),
    "online": (views, audit_commands, dashboard, publish_and_subscribe, kafka_commands),
}

if __name__ == "__main__":
    print(json.dumps({part.__name__: part() for part in PARTS[sys.argv[1]]}))
