"""A batch's intervals and outcomes as keys and JSON values, byte for byte as the structs of published.py would be."""

from eci_stream.calibration.columns import BOUNDS, CALIBRATED, LABELS_SEEN
from eci_stream.engine.drafts import Draft, put_bool, put_hex, put_int, put_time
from eci_stream.engine.ledger import LATE_LABEL, REVISION, SETTLED, UNLABELLED, Ledger, Settlement
from eci_stream.engine.series import Series
from eci_stream.engine.waiting import AS_NUMBER, NO_HORIZON, IssuedForecast
from eci_stream.machine.marks import native
from eci_stream.machine.records import Row, record
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Text, put, put_part


@record
class Score(Row):
    """Of settled intervals and levels, warming ones left out."""

    judged: int
    misses: int


@routine
def draft_intervals(ledger: Ledger, draft: Draft) -> int:
    text = draft.text
    for place in range(ledger.issues.size):
        issue = ledger.issues[place]
        forecast = ledger.table.rows[issue.forecast]
        _put_key(draft, issue.series)
        put(text, b'{"v":1')
        _put_forecast(draft, issue.series, forecast)
        put(text, b',"labels_seen":')
        put_int(text, int(forecast.in_result(LABELS_SEEN)))
        for level in range(forecast.pool.levels.size):
            _put_bounds(draft, forecast, level)
            put(text, b"}")
        put(text, b"]")
        _put_quantiles(draft, forecast)
        if issue.extra_size:
            put(text, b',"extra":')
            put_part(text, ledger.extras, issue.extra_start, issue.extra_start + issue.extra_size)
        put(text, b"}")
        draft.end_piece()
    return 0


@routine
def draft_outcomes(ledger: Ledger, draft: Draft, score: Score) -> int:
    text = draft.text
    for place in range(ledger.settlements.size):
        outcome = ledger.settlements[place]
        _put_key(draft, outcome.series)
        _put_kind(text, outcome.kind)
        if outcome.forecast:
            forecast = ledger.table.rows[outcome.forecast]
            _put_forecast(draft, outcome.series, forecast)
            _put_label(draft, outcome)
            put(text, b',"issued_after_label":')
            put_bool(text, outcome.issued_after_label)
            put(text, b',"superseded":')
            put_bool(text, outcome.superseded)
            for level in range(forecast.pool.levels.size):
                _put_bounds(draft, forecast, level)
                _judge(text, outcome, forecast, level, score)
            put(text, b"]")
            _put_quantiles(draft, forecast)
        else:
            _put_series_and_time(text, outcome.series, outcome.time)
            _put_label(draft, outcome)
        put(text, b"}")
        draft.end_piece()
    return 0


@native
def put_id(text: Text, forecast: IssuedForecast) -> None:
    put_hex(text, forecast.digest.head)
    put_hex(text, forecast.digest.tail)


@native
def put_horizon(text: Text, series: Series, forecast: IssuedForecast) -> None:
    if forecast.spelling == NO_HORIZON:
        put(text, b"null")
    else:
        track, quote = series.tracks[forecast.horizon_index], int(forecast.spelling == AS_NUMBER)
        put_part(text, series.names, track.name_start + quote, track.name_end - quote)


@native
def _put_key(draft: Draft, series: Series) -> None:
    put_part(draft.text, series.names, 0, series.key_end)
    draft.end_piece()


@native
def _put_kind(text: Text, kind: int) -> None:
    if kind == SETTLED:
        put(text, b'{"v":1,"kind":"settled"')
    elif kind == UNLABELLED:
        put(text, b'{"v":1,"kind":"unlabelled"')
    elif kind == REVISION:
        put(text, b'{"v":1,"kind":"revision"')
    elif kind == LATE_LABEL:
        put(text, b'{"v":1,"kind":"late_label"')


@native
def _put_series_and_time(text: Text, series: Series, time: int) -> None:
    put(text, b',"series":')
    put_part(text, series.names, series.key_end, series.name_end)
    put(text, b',"time":"')
    put_time(text, time)
    put(text, b'"')


@native
def _put_forecast(draft: Draft, series: Series, forecast: IssuedForecast) -> None:
    text = draft.text
    put(text, b',"id":"')
    put_id(text, forecast)
    put(text, b'"')
    _put_series_and_time(text, series, forecast.time)
    put(text, b',"horizon":')
    put_horizon(text, series, forecast)
    put(text, b',"issued_at":"')
    put_time(text, forecast.issued_at)
    put(text, b'","forecast":')
    draft.put_float(forecast.value)
    put(text, b',"method":')
    put_part(text, forecast.pool.method, 0, forecast.pool.method.size)
    if forecast.in_result(CALIBRATED):
        put(text, b',"status":"calibrated"')
    else:
        put(text, b',"status":"warming"')


@native
def _put_label(draft: Draft, outcome: Settlement) -> None:
    text = draft.text
    if outcome.kind == UNLABELLED:
        put(text, b',"actual":null,"observed_at":null')
        return
    put(text, b',"actual":')
    draft.put_float(outcome.actual)
    put(text, b',"observed_at":"')
    put_time(text, outcome.observed_at)
    put(text, b'"')


@native
def _put_bounds(draft: Draft, forecast: IssuedForecast, level: int) -> None:
    """It leaves their object open."""
    if level:
        put(draft.text, b',{"level":')
    else:
        put(draft.text, b',"intervals":[{"level":')
    draft.put_float(forecast.pool.levels[level])
    put(draft.text, b',"lower":')
    draft.put_float(forecast.in_result(BOUNDS + 2 * level))
    put(draft.text, b',"upper":')
    draft.put_float(forecast.in_result(BOUNDS + 2 * level + 1))


@native
def _judge(text: Text, outcome: Settlement, forecast: IssuedForecast, level: int, score: Score) -> None:
    """Against the bounds that were published. A missing one is NaN, and so is never passed."""
    if outcome.kind == UNLABELLED:
        put(text, b',"covered":null,"missed":null}')
        return
    is_below = outcome.actual < forecast.in_result(BOUNDS + 2 * level)
    is_above = outcome.actual > forecast.in_result(BOUNDS + 2 * level + 1)
    if is_below:
        put(text, b',"covered":false,"missed":"below"}')
    elif is_above:
        put(text, b',"covered":false,"missed":"above"}')
    else:
        put(text, b',"covered":true,"missed":null}')
    if forecast.in_result(CALIBRATED):
        score.judged += 1
        score.misses += is_below or is_above


@native
def _put_quantiles(draft: Draft, forecast: IssuedForecast) -> None:
    pool = forecast.pool
    for place in range(pool.quantiles.size):
        if place:
            put(draft.text, b'},{"p":')
        else:
            put(draft.text, b',"quantiles":[{"p":')
        draft.put_float(pool.quantiles[place])
        put(draft.text, b',"value":')
        draft.put_float(forecast.in_result(BOUNDS + 2 * pool.levels.size + place))
    if pool.quantiles.size:
        put(draft.text, b"}]")
