import json
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from click.testing import CliRunner

from eci_stream.cli import main


@pytest.fixture
def replayed(tmp_path, monkeypatch):
    """Runs `eci replay` on a data frame. Gives its text, its standard error, and the rows of --out or the JSON."""
    monkeypatch.chdir(tmp_path)

    def run(frame, *args, toml="", exit_code=0):
        frame.to_csv("feed.csv", index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
        Path("eci.toml").write_text(toml)
        result = CliRunner().invoke(main, ["replay", "feed.csv", "--out", "out.csv", *args], catch_exceptions=False)
        assert result.exit_code == exit_code, result.output
        seen = SimpleNamespace(text=result.stdout, errors=result.stderr)
        if not exit_code:
            seen.rows = pd.read_csv("out.csv", parse_dates=["time", "issued_at"])
            seen.calibrated = seen.rows[seen.rows.status == "calibrated"].copy().eval("width = upper - lower")
            seen.json = json.loads(result.stdout) if "--json" in args else None
        return seen

    return run
