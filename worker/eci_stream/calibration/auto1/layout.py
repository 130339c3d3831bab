"""Where each number lives in a state row and in a ticket row. Both are stored, so no offset may ever move."""


class Row:
    """Hands out consecutive offsets."""

    def __init__(self, start: int = 0) -> None:
        self.size = start

    def take(self, count: int = 1) -> int:
        self.size += count
        return self.size - count


def regression_size(features: int) -> int:
    """The weights, then the lower triangle of their covariance."""
    return features + features * (features + 1) // 2


LOWER, UPPER = 0, 1
HOURS, HALF_HOURS, HALF_DAYS = 24, 48, 14
SEED_SIZE = 5

# What the centre regresses on. A residual is actual - forecast; "usual" is the mean for this time of day.
CENTRE_FEATURES = 14
(
    C_LAST_RESIDUAL,
    C_SECOND_LAST_RESIDUAL,
    C_LAST_UNUSUAL_RESIDUAL,
    C_DAY_RESIDUAL,
    C_LONG_RESIDUAL,
    C_SAME_HOUR_RESIDUAL,
    C_USUAL_RESIDUAL,
    C_WEEKDAY_RESIDUAL,
    C_USUAL_ACTUAL,
    C_RECENT_ANOMALY,
    C_WEEKDAY_ANOMALY,
    C_RAMP,
    C_PREVIOUS_RAMP,
    C_BAND_MIDDLE,
) = range(CENTRE_FEATURES)

# What the scale and the thresholds regress on: logarithms of ratios, so none has a unit.
SCALE_FEATURES = 12
(
    S_CONSTANT,
    S_FAST_ERROR,
    S_SLOW_ERROR,
    S_PROFILE,
    S_SAME_HOUR_ERROR,
    S_SIZE,
    S_SWING,
    S_NOVELTY,
    S_SIGNED_NOVELTY,
    S_RAMP,
    S_LEAD,
    S_BAND_WIDTH,
) = range(SCALE_FEATURES)

_state = Row()
# pace.py
LABELS = _state.take()
DELAY = _state.take()
PEAK_DELAY = _state.take()
SPACING = _state.take()
LEAD = _state.take()
NEWEST_TIME = _state.take()
NEWEST_LABEL = _state.take()
FORECAST_TIME = _state.take()
LAST_FORECAST = _state.take()
RAMP = _state.take()
PREVIOUS_RAMP = _state.take()
# zeros.py
EXACT_RUN = _state.take()
LAST_WAS_ZERO = _state.take()
ZEROS = _state.take()
# regime.py
SEEDS = _state.take(SEED_SIZE)
SEED_COUNT = _state.take()
TAME_RUN = _state.take()
PREVIOUS_FORECAST = _state.take()
RESTART_LABEL = _state.take()
EVIDENCE, ERROR_SUM, SIZE_SUM, PROFILE_SUM, SHIFT_SIZE = range(5)
RISE = _state.take(SHIFT_SIZE)
FALL = _state.take(SHIFT_SIZE)
# forecasts.py
FORECAST_AGE = _state.take()
MEAN_FORECAST = _state.take()
MEAN_SIZE = _state.take()
MEAN_SWING = _state.take()
USUAL_FORECAST = _state.take(HOURS)
# centre.py
LAST_RESIDUAL = _state.take()
SECOND_LAST_RESIDUAL = _state.take()
LAST_UNUSUAL_RESIDUAL = _state.take()
DAY_RESIDUAL = _state.take()
LONG_RESIDUAL = _state.take()
RECENT_ANOMALY = _state.take()
SAME_HOUR_RESIDUAL = _state.take(HOURS)
USUAL_RESIDUAL = _state.take(HALF_HOURS)
WEEKDAY_RESIDUAL = _state.take(HALF_DAYS)
WEEKDAY_ANOMALY = _state.take(HALF_DAYS)
CENTRE_MEMORY_END = _state.size
GAIN_PRODUCT = _state.take()
GAIN_SQUARE = _state.take()
CENTRE_MODEL = _state.take(regression_size(CENTRE_FEATURES))
# scale.py
ERROR_AGE = _state.take()
FAST_ERROR = _state.take()
BASE_ERROR = _state.take()
SLOW_ERROR = _state.take()
BAND_WIDTH = _state.take()
PROFILE_DAYS = _state.take()
PROFILE = _state.take(HOURS)
SAME_HOUR_ERROR = _state.take(HOURS)
SCALE_MODEL = _state.take(regression_size(SCALE_FEATURES))
# regression.py
DIRECTION = _state.take(max(CENTRE_FEATURES, SCALE_FEATURES))
# threshold.py: one block for each level, which holds one block for each side.
LEVELS = _state.size
_side = Row()
DEBT = _side.take()
TRACKER = _side.take()
QUANTIFIED_ERROR = _side.take()
TILT = _side.take(SCALE_FEATURES)
SIDE_SIZE = _side.size
_level = Row()
SIDES = _level.take(2 * SIDE_SIZE)
HOURLY_TRACKER = _level.take(HOURS)
LEVEL_SIZE = _level.size

_ticket = Row()
T_LABELS = _ticket.take()
T_FORECAST = _ticket.take()
T_PROPOSAL = _ticket.take()
T_CORRECTION = _ticket.take()
T_SCALE = _ticket.take()  # Zero if the interval was issued before there was a scale.
T_CENTRE_FEATURES = _ticket.take(CENTRE_FEATURES)
T_SCALE_FEATURES = _ticket.take(SCALE_FEATURES)
T_BOUNDS = _ticket.size  # A lower and an upper bound for each level.
