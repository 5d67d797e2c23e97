from types import SimpleNamespace

from chainfit import PlatformError
from chainfit.controller.leadership import Leadership


def leadership_of(world):
    def campaign():
        world.now += world.delay
        if world.answer is None:
            raise PlatformError("away")
        return world.answer

    election = SimpleNamespace(campaign=campaign)
    return Leadership(election, 15, lambda: world.now, lambda: None, lambda: None)


def test_the_lead_outlasts_a_failed_renewal_but_lapses_before_the_lease():
    world = SimpleNamespace(now=0, delay=0, answer=True)
    leadership = leadership_of(world)
    leadership.renew()
    first = leadership.term()
    world.now, world.answer = 5, None
    leadership.renew()
    assert leadership.term() == first is not None
    world.now = 11
    assert leadership.term() is None
    world.answer = True
    leadership.renew()
    assert leadership.term() not in (None, first)
    world.answer = False
    leadership.renew()
    assert leadership.term() is None


def test_an_answer_that_comes_too_late_gives_no_lead():
    leadership = leadership_of(SimpleNamespace(now=0, delay=12, answer=True))
    leadership.renew()
    assert leadership.term() is None
