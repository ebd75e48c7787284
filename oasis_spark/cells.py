"""A member's group and arm as one small integer, its cell.

Arm r's measured members are cell 2r and its shadow members are cell 2r + 1.
"""

POOL = -1
REST = -2
