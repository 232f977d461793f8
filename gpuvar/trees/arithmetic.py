"""Constants of the split search. Engines that share them grow identical trees.

A tree rescales its own responses to integers, so sums do not depend on the order of addition. A
candidate split is then ranked by one int64: the bits of its float64 gain, with the last few
replaced by its priority. The best split is a plain maximum, ties included, and gains that differ
only by rounding count as tied, which keeps trees the same when y is rescaled.
"""

RESPONSE_BITS = 48
"""Fixed-point bits of a response, in trees small enough that no sum can pass SUM_BITS."""
SUM_BITS = 62
OFF_GRID = 0.9371
"""Shrinks the fixed-point unit, so that round responses do not give gains on the edge of a tie."""
GAIN_MASK = -(1 << 28)
TOP_PRIORITY = ~GAIN_MASK
"""A candidate's priority is this, less its column's draw number << DRAW_SHIFT, less MISSING_LEFT
if missing rows go left, less the last bin that goes left."""
DRAW_SHIFT = 9
MISSING_LEFT = 256
MOST_COLUMNS = TOP_PRIORITY >> DRAW_SHIFT
NO_SPLIT = -1
LEFT_PATH = 0
RIGHT_PATH = 1
FIRST_DRAW = 2
"""Counters in a node's random stream: its children's keys, then its feature draws."""
