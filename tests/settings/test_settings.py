import re
from pathlib import Path

import pytest

from eci_stream.calibration.spec import Calibration
from eci_stream.errors import InputError
from eci_stream.local.environment import environment_for
from eci_stream.settings import Settings, load_settings
from eci_stream.settings.model import LimitSettings

RULES = """
version = 1
method = "eci"
rate = 0.5
levels = [0.8, 0.95]

[series."solar/*"]
floor = 0
sides = "upper"

[series."price/*"]
method = "eci-auto"
levels = 0.99
log = true
"""


@pytest.fixture
def toml(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda text, encoding="utf-8": (tmp_path / "eci.toml").write_text(text, encoding=encoding)


def test_a_flag_beats_a_variable_which_beats_the_file(toml, monkeypatch):
    toml('app = "file"\nbrokers = ["a:1", "b:2"]\ntz = "UTC"\n[limits]\njson_depth = 5\nname_length = 9')
    monkeypatch.setenv("ECI_APP", "variable")
    monkeypatch.setenv("ECI_TZ", "Europe/Berlin")
    monkeypatch.setenv("ECI_LEVELS", "0.8, 0.9")
    monkeypatch.setenv("ECI_LIMITS_JSON_DEPTH", "7")
    settings = load_settings(app="flag", tz=None)
    assert (settings.app, settings.tz, settings.broker_list) == ("flag", "Europe/Berlin", ["a:1", "b:2"])
    assert (settings.levels, settings.limits.json_depth, settings.limits.name_length) == ((0.8, 0.9), 7, 9)


def test_the_app_prefixes_every_name_and_each_can_be_set_alone():
    settings = Settings(app="grid", labels_topic="actuals")
    assert (settings.topics.forecasts, settings.topics.labels, settings.group) == ("grid.forecasts", "actuals", "grid")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_rule_inherits_what_it_does_not_set(toml, encoding):
    toml(RULES, encoding)
    policy = load_settings().policy()
    base = Calibration(method="eci", rate=0.5, levels=(0.8, 0.95))
    assert policy.calibration_for("load/nsw") == base
    assert policy.calibration_for("solar/nsw") == base.override(floor=0, sides="upper")
    assert policy.calibration_for("price/de") == Calibration(levels=(0.99,), log=True)


def test_a_flag_overrides_the_rules_too_and_drops_another_method_s_tuning(toml):
    toml(RULES)
    policy = load_settings(method="eci-auto", levels=(0.5,)).policy()
    assert policy.default == Calibration(levels=(0.5,))
    assert policy.calibration_for("price/de") == Calibration(levels=(0.5,), log=True)


TUNED = 'method = "eci"\n[series.inherits]\nrate = 0.05\nfloor = 0\n[series.own]\nmethod = "ogd"\nrate = 7\n'


@pytest.mark.parametrize("by", ["flag", "variable", "flag over variable"])
@pytest.mark.parametrize(
    ("method", "inherits", "own"), [("ogd", None, 7), ("eci", 0.05, None), ("eci-auto", None, None)]
)
def test_a_rule_keeps_its_tuning_only_for_the_method_that_it_was_for(toml, monkeypatch, by, method, inherits, own):
    toml(TUNED)
    if by != "flag":
        monkeypatch.setenv("ECI_METHOD", method if by == "variable" else "aci")
    policy = load_settings(method=None if by == "variable" else method).policy()
    assert policy.calibration_for("inherits") == Calibration(method, rate=inherits, floor=0)
    assert policy.calibration_for("own") == Calibration(method, rate=own)


def test_a_rate_from_above_is_for_the_top_method_alone(toml, monkeypatch):
    toml(TUNED)
    monkeypatch.setenv("ECI_RATE", "0.2")
    policy = load_settings().policy()
    assert [policy.calibration_for(name).rate for name in ("other", "inherits", "own")] == [0.2, 0.2, 7]
    assert load_settings(method="eci-auto").policy().default == Calibration()


@pytest.mark.parametrize("name", ["ECI_QUANTILES", "ECI_QUANTILE"])
def test_quantiles_come_from_a_flag_a_variable_or_a_rule(toml, monkeypatch, name):
    def quantiles(**flags):
        return [load_settings(**flags).policy().calibration_for(series).quantiles for series in ("a", "b", "paper")]

    toml('quantiles = [0.5]\n[series.b]\nquantiles = [0.2, 0.8]\n[series.paper]\nmethod = "eci"\nquantiles = []')
    assert quantiles() == [(0.5,), (0.2, 0.8), ()]
    monkeypatch.setenv(name, "0.9, 0.1")
    assert quantiles() == [(0.1, 0.9), (0.1, 0.9), ()]
    assert quantiles(quantiles=(0.3,)) == [(0.3,), (0.3,), ()]


@pytest.mark.parametrize("text", ["quantiles = [0.5]", "[series.a]\nquantiles = [0.5]"])
def test_another_method_never_drops_the_file_s_quantiles_in_silence(toml, monkeypatch, text):
    toml(text)
    with pytest.raises(InputError, match=r"Method eci gives no quantiles.*ECI_QUANTILES='\[\]'"):
        load_settings(method="eci")
    monkeypatch.setenv("ECI_QUANTILES", "[]")
    assert load_settings(method="eci").policy().calibration_for("a") == Calibration("eci")


def test_a_rule_on_a_method_with_no_quantiles_is_told_how_to_do_without(toml):
    toml('[series.a]\nmethod = "eci"')
    with pytest.raises(InputError, match=r'series."a".* set by --quantile.* quantiles = \[\]'):
        load_settings(quantiles=(0.5,))


def test_the_demo_s_worker_gets_no_other_method_s_tuning(toml, tmp_path, monkeypatch):
    toml(TUNED)
    (tmp_path / "demo").mkdir()
    for name, value in environment_for(load_settings(method="ogd"), tmp_path / "demo").items():
        monkeypatch.setenv(name, value)
    assert load_settings().policy().calibration_for("inherits") == Calibration("ogd", floor=0)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('metod = "eci"', "Unknown setting 'metod' in eci.toml. Did you mean 'method'?"),
        ("level = 0.9", "Did you mean 'levels'?"),
        ('[series."a*"]\nflor = 0', "under [series.\"a*\"] in eci.toml. Did you mean 'floor'?"),
        ('[series."a*"]\nbrokers = "x:1"', "belongs at the top"),
        ("[limits]\njson_dept = 3", "Did you mean 'json_depth'?"),
        ("json_depth = 3", "belongs under [limits]"),
        ('[series."a*"]\nlevels = [90]', 'In [series."a*"]: A level must be between 0 and 1'),
        ("[series.a*]", "line 1"),
        ('[[series]]\nmatch = "a"', "named by a glob"),
        ("partitions = 0", "partitions in eci.toml should be greater than or equal to 1"),
        ("floor = true", "floor"),
        ('app = "a b"', "only letters"),
        ('brokers = "kafka://x:1"', "host:port"),
        ('tz = "Mars/Base"', "Unknown time zone"),
        ('labels_topic = "eci.forecasts"', "both named eci.forecasts"),
        ('security_protocol = "SASL_SSL"', "ECI_SASL_PASSWORD"),
        ('ssl_cafile = "ca.pem"', "Set security_protocol"),
        ("version = 2", "reads version 1. Upgrade"),
        ('version = "0.1.0"', "reads version 1. Write version = 1"),
        ('app = "a"\nlevels\u00a0= [0.9]', "(at line 2, column 7). There is an invisible character there (U+00A0"),
        ("levels = [0.8,\u00a00.9]", "NO-BREAK SPACE"),
        ('\u200bapp = "a"', "ZERO WIDTH SPACE"),
        ("app = \u201ca\u201d", "curly quote"),
    ],
)
def test_a_mistake_is_named_with_its_fix(toml, text, said):
    toml(text)
    with pytest.raises(InputError, match=re.escape(said)):
        load_settings()


def test_old_line_ends_and_a_version_in_quotes_are_read(toml):
    toml('version = "1"\r# A comment\rapp = "file"\r')
    assert load_settings().app == "file"


def test_a_wrong_variable_is_named(monkeypatch):
    monkeypatch.setenv("ECI_PARTITIONS", "many")
    with pytest.raises(InputError, match="ECI_PARTITIONS"):
        load_settings()


def test_a_named_file_must_exist(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        load_settings(tmp_path / "absent.toml")


def test_secrets_stay_out_of_text(toml):
    settings = Settings(database_url="postgresql://u:hunter2@h/d", sasl_password="hunter2", ssl_password="hunter2")
    assert "hunter2" not in repr(settings)
    toml('sasl_password = ["hunter2"]')
    with pytest.raises(InputError) as error:
        load_settings()
    assert "hunter2" not in str(error.value)


def test_the_manual_names_every_setting_and_its_example_loads(toml):
    page = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    assert [name for name in (*Settings.model_fields, *LimitSettings.model_fields) if f"`{name}`" not in page] == []
    toml(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert load_settings().policy().calibration_for("solar/nsw").floor == 0
