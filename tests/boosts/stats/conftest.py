from tests.stats.conftest import members

__all__ = ["members"]
