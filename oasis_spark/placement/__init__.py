"""All that only placement needs, apart from the merge itself, which a ranker imports from `serving`.

`kind` declares it to the core.
"""
