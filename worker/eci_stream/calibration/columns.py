"""The columns of the kernel's steps and results."""

ISSUE, LEARN = 0.0, 1.0
OP, STATE_ROW, TICKET_ROW, TIME, VALUE, BAND_LOWER, BAND_UPPER = range(7)
STEP_SIZE = 7
LABELS_SEEN, CALIBRATED, BOUNDS = range(3)
