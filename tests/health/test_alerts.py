"""`promtool test rules` on the example alerts."""

import json
import subprocess
from pathlib import Path

import pytest

from eci_stream.engine.published import STATES

RULES = Path(__file__).parents[2] / "examples" / "alerts.yml"
FAULTS = [state for state in STATES if state not in ("ok", "warming")]


def firing(minute, *names):
    samples = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in names]
    expression = 'count by (alertname) (ALERTS{alertstate="firing"})'
    return {"expr": expression, "eval_time": f"{minute}m", "exp_samples": samples}


def case(name, series, *expected):
    series = {'up{job="eci",instance="a"}': "1x90"} | series
    inputs = [{"series": key, "values": values} for key, values in series.items()]
    return {"name": name, "interval": "1m", "input_series": inputs, "promql_expr_test": list(expected)}


def in_state(state, values, instance="a"):
    return {f'eci_series_by_state{{job="eci",instance="{instance}",state="{state}"}}': values}


@pytest.mark.external
def test_each_fault_alerts_while_it_lasts_and_nothing_else_does(tmp_path):
    cases = [case("sound", in_state("ok", "9x90") | in_state("warming", "9x90"), firing(60))]
    for state in FAULTS:
        alert = f"EciSeries{state.title()}"
        cases += [
            case(state, in_state(state, "0x9 2x29 0x20"), firing(9), firing(30, alert), firing(45)),
            case(f"{state} for a moment", in_state(state, "0x9 1 0x20"), firing(10), firing(11), firing(30)),
            case(
                f"{state} moves to another worker",
                in_state(state, "1x29 0x20") | in_state(state, "0x29 1x20", "b"),
                firing(29, alert),
                firing(31, alert),
            ),
        ]
    cases += [
        case("no worker", {'up{job="eci",instance="a"}': "1x9 0x9"}, firing(9), firing(15, "EciNoWorker")),
        case("not ready", {'eci_ready{job="eci"}': "1x9 0x9"}, firing(12), firing(17, "EciWorkerNotReady")),
        case("pruning", {"eci_audit_pruning_failures_total": "0x9 1x9"}, firing(9), firing(15, "EciPruningFails")),
    ]
    tests = tmp_path / "tests.yml"
    tests.write_text(json.dumps({"rule_files": [str(RULES)], "evaluation_interval": "1m", "tests": cases}))
    result = subprocess.run(["promtool", "test", "rules", tests], capture_output=True, text=True, check=False)
    assert result.returncode == 0 and "SUCCESS" in result.stdout, result.stdout + result.stderr
