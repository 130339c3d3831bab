"""Erasing a series' history leaves the rest whole, and every check of it meaningful."""

import pytest

from eci_stream.audit import chain, erasing
from eci_stream.audit.against import compare
from eci_stream.audit.database import snapshot
from eci_stream.audit.replaying import read_histories
from eci_stream.audit.seal import make_seal
from eci_stream.audit.verification import verify
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import DELETE, ERASE, RESET, forecast_event, label_event
from eci_stream.engine.policy import Policy
from tests.audit.filling import HOUR, START, Filler, hourly_events
from tests.audit.test_verify import accept_gap, prune
from tests.repairs.operating import order

ROWS = "SELECT series, count(*) AS n FROM eci.{} GROUP BY 1"


@pytest.fixture
def filler(database_url):
    """Series a has 50 outcomes with quantiles, a revision and a waiting forecast."""
    with Filler(database_url, policy=Policy(default=Calibration(quantiles=(0.5,)))) as filler:
        filler.apply(hourly_events(["a", "b"], 50), batch=100)
        last = START + 49 * HOUR
        filler.apply([label_event("a", last, 7.0, last + 1), forecast_event("a", last + HOUR, 1.0, last + 2)])
        yield filler


def delete_with_history(filler):
    """And the series comes back, with the same times, before the order is carried out."""
    filler.apply([order(DELETE)])
    filler.apply([order(ERASE, outcomes_end=filler.offsets["outcomes"])])
    filler.apply(hourly_events(["a"], 5))


def erase(filler):
    due = erasing.next_due(filler.database, filler.app, [0])
    erasing.erase(filler.database, filler.app, due, erasing.count_by_journal(filler.database, filler.app, due))
    assert erasing.next_due(filler.database, filler.app, [0]) is None


def rows(filler, view="outcomes"):
    return {row["series"]: row["n"] for row in filler.sql(ROWS.format(view))}


def problems(filler):
    with snapshot(filler.url) as connection:
        histories = read_histories(connection, filler.app)
        return [*verify(connection, histories, lambda _: None).problems, *chain.broken_links(connection, histories)]


def seal(filler):
    with snapshot(filler.url) as connection:
        return make_seal(connection, read_histories(connection, filler.app), ["a", "b"])


def against(filler, sealed, **options):
    with snapshot(filler.url) as connection:
        comparison = compare(connection, sealed, read_histories(connection, filler.app), **options)
    return [(problem.kind, problem.series) for problem in comparison.problems]


def test_only_the_rows_before_the_order_go(filler):
    delete_with_history(filler)
    assert (problems(filler), rows(filler), rows(filler, "revisions")) == ([], {"a": 56, "b": 50}, {"a": 1})
    erase(filler)
    assert (problems(filler), rows(filler), rows(filler, "revisions")) == ([], {"a": 5, "b": 50}, {})
    assert filler.sql("SELECT count(*) FROM eci_private.quantiles") == [{"count": 55}]
    assert filler.sql("SELECT n + warming AS n FROM eci.coverage ORDER BY series") == [{"n": 5}, {"n": 50}]
    assert filler.sql("SELECT series, erased_by, rows FROM eci.erasures") == [
        {"series": "a", "erased_by": "ops", "rows": 52}
    ]


def test_an_order_waits_for_the_outcomes_before_it(filler):
    closing = filler.publisher.publish([order(DELETE)])
    filler.write(journal=closing["journal"])
    filler.apply([order(ERASE, outcomes_end=filler.offsets["outcomes"] + 1)])
    assert erasing.next_due(filler.database, filler.app, [0]) is None
    filler.write(outcomes=closing["outcomes"])
    erase(filler)
    assert (problems(filler), rows(filler)) == ([], {"b": 50})


def test_a_report_shows_an_erasure_and_no_other_repair(filler):
    before = seal(filler)
    filler.apply([order(RESET, "b")])
    delete_with_history(filler)
    assert against(filler, before) == []
    erase(filler)
    assert against(filler, before) == [("erased", "a")]
    assert against(filler, before, allow_erased=["a"]) == []

    after = seal(filler)
    filler.sql("UPDATE eci_private.outcomes SET actual = 0")
    assert against(filler, after, allow_erased=["a"]) == [("rewritten", "a")]
    assert against(filler, before, allow_erased=["a"]) == [("rewritten", "b")]


@pytest.mark.parametrize(
    ("statement", "kind"),
    [
        ("DELETE FROM eci_private.outcomes WHERE number = 105", "missing"),
        ("INSERT INTO eci_private.outcomes SELECT * FROM kept WHERE number = 1", "unexpected"),
        ("DELETE FROM eci_private.repairs", "missing"),
        ("UPDATE eci_private.repairs SET asked_by = 'someone else'", "missing"),
        ("UPDATE eci_private.repairs SET history = history + 1", "missing"),
    ],
)
def test_an_erasure_excuses_nothing_else(filler, statement, kind):
    filler.sql("CREATE TABLE kept AS SELECT * FROM eci_private.outcomes")
    delete_with_history(filler)
    erase(filler)
    assert filler.sql(statement)
    assert [(problem.kind, problem.series) for problem in problems(filler)] == [(kind, "a")]


def test_an_erasure_that_nobody_ordered_is_found(filler):
    filler.apply([order(RESET)])
    filler.sql("UPDATE eci_private.repairs SET action = 'erase'")
    erase(filler)
    (problem,) = problems(filler)
    assert "not in the journal" in problem.message


@pytest.mark.parametrize("entries", [1, 4, 5])
@pytest.mark.parametrize("is_erased_first", [True, False])
def test_retention_and_erasure_in_either_order(filler, entries, is_erased_first):
    delete_with_history(filler)
    for step in (lambda: erase(filler), lambda: prune(filler, entries))[:: 1 if is_erased_first else -1]:
        step()
    assert (problems(filler), rows(filler)) == ([], {"a": 5} | ({"b": 25} if entries == 1 else {}))


def test_an_order_is_carried_out_in_a_history_that_a_gap_has_closed(filler):
    delete_with_history(filler)
    accept_gap(filler)
    assert erasing.next_due(filler.database, filler.app, [0]).next_offset is None
    erase(filler)
    assert rows(filler) == {"a": 5, "b": 50}
    assert [problem for problem in problems(filler) if problem.kind != "gap"] == []
