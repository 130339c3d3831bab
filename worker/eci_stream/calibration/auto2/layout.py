"""Where each number lives in a state row and in a ticket row. Both are stored, so no offset may ever move.

Revision 1's running means keep their offsets, so that its code goes on updating them. Its two regressions have grown
and moved, and the room that the first of them left holds new numbers.
"""

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1.layout import Row, regression_size

# What the centre and the scale regress on, after revision 1's features.
CENTRE_FEATURES = shared.CENTRE_FEATURES + 2
C_FADING_NOVELTY, C_JUMP = range(shared.CENTRE_FEATURES, CENTRE_FEATURES)
SCALE_FEATURES = shared.SCALE_FEATURES + 3
S_ROUGHNESS, S_FROM_YESTERDAY, S_JUMP = range(shared.SCALE_FEATURES, SCALE_FEATURES)

# What the adjustments for the lead regress on.
FAR_CENTRE_FEATURES = 5
FC_EARLIER_ISSUES, FC_USUAL_ACTUAL, FC_SWING, FC_BIAS, FC_FADING_NOVELTY = range(FAR_CENTRE_FEATURES)
FAR_SCALE_FEATURES = 4
FS_UNUSUAL_SCALE, FS_SCALE, FS_FIRST_ISSUE, FS_REVISIONS = range(FAR_SCALE_FEATURES)

MOST_KNOTS = 12
KNOT_SIZE = 7
POSITION, EVIDENCE, LAST_VISIT, WEIGHT, MEAN_RATIO, RATIO, BIAS = range(KNOT_SIZE)  # A knot's offset is its position's.

PROBABILITIES = (0.005, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.995)

_gap = Row(shared.CENTRE_MODEL)
# knots.py
KNOT_COUNT = _gap.take()
KNOTS = _gap.take(MOST_KNOTS * KNOT_SIZE)
REACH = _gap.take()
# leads.py
LEADS_VARY = _gap.take()  # For this many more labels.
USUAL_LEAD = _gap.take()
LABEL_LAG = _gap.take()
INHERITED = _gap.take()
# ledger.py
ISSUES_SO_FAR = _gap.take()
ISSUES = _gap.take()
PEAK_ISSUES = _gap.take()
WAIT = _gap.take()
PEAK_WAIT = _gap.take()
# novelty.py
LAST_NOVELTY = _gap.take()
RECENT_NOVELTY = _gap.take()
DAY_NOVELTY = _gap.take()
ROUGHNESS = _gap.take()
JUMP = _gap.take()
LABELS_AT_LAST_FORECAST = _gap.take()
# limits.py
LARGEST_ERROR = _gap.take()
RANGE_AGE = _gap.take()
RANGE = _gap.take(2)
# spells.py
FAST_ERROR_BEFORE = _gap.take()
FLAT_VALUE = _gap.take()
WAKING_UNTIL = _gap.take()
WAKING_DOUBT = _gap.take()
LONGEST_SURPRISE = _gap.take()
# excursions.py
EXCURSION_AGE = _gap.take()
OUTLIERS = _gap.take()
CALM_RUN = _gap.take()
CALM_ERROR = _gap.take()
CALM_RESIDUAL = _gap.take()
CALM_SIZE = _gap.take()
CALM_LARGEST_ERROR = _gap.take()
RESTORED_AT = _gap.take()
assert _gap.size <= shared.ERROR_AGE

_state = Row(shared.SCALE_MODEL)
# near.py and far.py
SCALE_MODEL = _state.take(regression_size(SCALE_FEATURES))
CENTRE_MODEL = _state.take(regression_size(CENTRE_FEATURES))
FAR_SCALE_MODEL = _state.take(regression_size(FAR_SCALE_FEATURES))
FAR_CENTRE_MODEL = _state.take(regression_size(FAR_CENTRE_FEATURES))
FAR_GAIN = _state.take(2)
DIRECTION = _state.take(max(CENTRE_FEATURES, SCALE_FEATURES))
# novelty.py
SAME_HOUR_ACTUAL = _state.take(shared.HOURS)
# distribution.py
DISTRIBUTION_AGE = _state.take()
DISTRIBUTION = _state.take(len(PROBABILITIES))
ISSUED_DISTRIBUTION = _state.take(len(PROBABILITIES))
# ledger.py and threshold.py: one block for each level, which holds one block for each side.
LEVELS = _state.size
_side = Row()
DEBT = _side.take()
TRACKER = _side.take()
QUANTIFIED_ERROR = _side.take()
TILT = _side.take(SCALE_FEATURES)
FAR_TRACKER = _side.take()
FAR_TILT = _side.take(FAR_SCALE_FEATURES)
PULL = _side.take()
SIDE_SIZE = _side.size
_level = Row()
SIDES = _level.take(2 * SIDE_SIZE)
HOURLY_TRACKER = _level.take(shared.HOURS)
LEVEL_SIZE = _level.size

# Revision 1's correction and scale are those of the latest issue for a time. The shift and the spread are published.
_ticket = Row(shared.T_CENTRE_FEATURES)
T_CENTRE_FEATURES = _ticket.take(CENTRE_FEATURES)
T_SCALE_FEATURES = _ticket.take(SCALE_FEATURES)
T_LEAD = _ticket.take()
T_SHIFT = _ticket.take()
T_SPREAD = _ticket.take()  # Zero if the interval was issued before there was a scale.
T_EARLIER_FORECASTS = _ticket.take()
T_REVISIONS = _ticket.take()
T_FAR_PROPOSAL = _ticket.take()
T_FAR_CENTRE_FEATURES = _ticket.take(FAR_CENTRE_FEATURES)
T_FAR_SCALE_FEATURES = _ticket.take(FAR_SCALE_FEATURES)
T_ROOM = _ticket.take(2)
T_BOUNDS = _ticket.size  # A lower and an upper bound for each level.

# Values of T_LEAD that are no lead.
UNKNOWN_LEAD, ISSUED_BY_REVISION_1 = 0.0, -1.0
# The value of T_REVISIONS on the first issue for a time.
FIRST_ISSUE = -1.0
