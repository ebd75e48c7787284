"""A first look at each table: which of its rows count, why the others do not, and what is amiss with them.

counter        one pass that puts every row in one count
period         which days are the experiment's
period_reader  a table's time, its copies, and its checks by day
values         columns and consumers that would make a sum misleading
strangers      ids that the first run did not know: newcomers, or nobody
accounts       the finished ledgers, and their test
"""
