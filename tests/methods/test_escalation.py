"""When the policy gives up on longer annealing."""

from types import SimpleNamespace

import pytest

from pyro_mmeig.methods.nested.escalation import Escalation
from pyro_mmeig.methods.nested.levels import Level


@pytest.mark.parametrize(
    ("gaps", "hopeless"),
    [
        ({1: 12.0, 3: 9.0}, True),
        ({1: 60.0, 3: 9.0}, False),  # As wide, but closing.
        ({1: 1.1, 3: 1.0}, False),  # Stalled, but within reach.
        ({0: 12.0, 1: 12.0}, False),  # Short chains say little.
        ({3: 9.0}, False),
    ],
)
def test_annealing_is_given_up_only_if_it_is_stalled_and_far_off(gaps, hopeless):
    tried = {Level("annealed", effort): SimpleNamespace(gap=gap) for effort, gap in gaps.items()}
    state = SimpleNamespace(tried=tried, level=[*tried][-1])
    assert Escalation._annealing_is_hopeless(state, tol=0.03) is hopeless
