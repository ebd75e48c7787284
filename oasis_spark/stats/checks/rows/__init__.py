"""Checks of a table's rows. They see only counts, and must stay quiet on ordinary traffic with a little dirt in it.

ledger        every row in one count, and whether any reason for leaving rows out falls unequally on the groups
columns       signs that a column does not hold what its sum would need
counts        the rows of members in arms, by day and by group
completeness  strays, last days that are still arriving, and days that are missing for everyone
lacking       a group that lost rows on some day
repeats       rows that were loaded twice
review        the last three, as warnings
"""
