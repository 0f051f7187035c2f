"""How close two times may be, and how far a time is moved to put it on one side of a date.

Times are floating-point years, so two routes to one date differ by rounding error. The constants
here are in years and form a ladder: each is large enough to outweigh those before it, and all are
far too small to change a value.
"""

TOLERANCE = 1e-9
"""Two times closer than this are the same date, and share a node of the grid."""

EVE = 1.5 * TOLERANCE
"""How long before the start of a day the grid may have a node for the end of the day before.

The two are separate nodes, so that a transition can happen between them. A value at that date is
read at the earlier node.
"""

NUDGE = 2 * TOLERANCE
"""Added to or taken from a time before it is compared, to put it safely after or before a date.

That settles which policy year, reporting period or node a time on a boundary belongs to. It is
more than ``EVE``, so a date and its eve always fall on the same side.
"""

INSIDE = 2 * NUDGE
"""How far inside its period a payment at either end of it is dated, to outlast a ``NUDGE``."""

INSTANT = 10 * TOLERANCE
"""The shortest time that no nudge bridges.

A first step of this length contains a shock on the valuation date, before the next day's payments.
"""
