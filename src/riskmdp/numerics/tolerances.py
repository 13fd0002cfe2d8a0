"""Every allowance that bears on a value, a bound or a status, with its reason.

Each is a share of the numbers that its own result was computed from, and never of the largest in the model: a
penalty of 1e300 on an action that nobody takes must not move an answer.
"""

import sys

EPSILON = sys.float_info.epsilon

FEASIBILITY = 1e-9
"""By this share of a limit, or of its floor, a policy may pass the limit and still meet it."""

FLOOR = 1e-6
"""Below this share of a signal's typical step, a value counts as zero in a relative gap."""

AGREEMENT = 1e-9
"""A policy's value and a bound come from different sums. Within this share they may be one number, rounded twice.

Where they cancel to almost nothing, it is a share of a thousandth of a typical step.
"""
