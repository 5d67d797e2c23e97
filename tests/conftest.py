import pytest
from hypothesis import settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=100, database=None
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _a_search_that_breaks_a_rule_fails_the_test(monkeypatch):
    """Users get a rejection for that, which a test might mistake for a chain that does not fit."""

    def fail(error):
        raise error

    monkeypatch.setattr("chainfit.planner.placing.refused_by_verifier", fail)
