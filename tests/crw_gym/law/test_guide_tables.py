"""A guide table gives the outcome that the alias method gives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from crw_gym.law.distributions import make_alias_tables, make_guide


@given(st.integers(0, 2**32), st.integers(1, 700))
def test_a_guide_table_agrees_with_the_alias_method_wherever_it_answers(seed, size):
    random = np.random.default_rng(seed)
    tables = make_alias_tables([{0: 0.5, 1: 0.5}, dict(enumerate(random.dirichlet(np.full(size, 0.3)) + 1e-30))])
    guide = make_guide(tables, 1)
    edges = np.arange(len(guide)) / len(guide)
    uniforms = np.concatenate([random.random(10_000), edges, edges[1:] - 2.0**-53, [1 - 2.0**-53]])
    fraction, picked = np.modf(uniforms * size)
    places = 2 + picked.astype(int)
    expected = np.where(fraction < tables.keep[places], picked, tables.alias[2 * places])
    guided = guide[(uniforms * len(guide)).astype(int)]
    assert ((guided == expected) | (guided == -1)).all()
    assert (guide == -1).mean() < 0.03
