import json
import subprocess
import sys
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slotwise import (
    InputError,
    birth_death_index,
    relaxed_bound,
    solve_exactly,
    threshold_distribution,
    whittle_index,
)
from slotwise.index.limited import limited_index
from slotwise.index.swapping import swap_rows
from slotwise.index.table import COUNTS, LOWEST_LEVEL, look_up

rates = st.floats(0.01, 300)


def printed_ratio(lam, mu, state):
    """The paper's ratio of differences, summed as printed, in 1,200-digit arithmetic."""
    with localcontext(prec=1200):
        load = Decimal(lam) / Decimal(mu)

        def threshold(r):
            terms = [Decimal(1)]
            while terms[-1] > Decimal("1e-40"):
                terms.append(terms[-1] * load / (r + len(terms)))
            return sum((r + j) * t for j, t in enumerate(terms)) / sum(terms), 1 / sum(terms)

        (cost_below, idle_below), (cost, idle) = threshold(state - 1), threshold(state)
        return float((cost - cost_below) / Decimal(lam) / (idle - idle_below))


@pytest.mark.parametrize(
    ("lam", "mu"), [(10, 5), (30, 5), (0.001, 10), (1, 1), (900, 2), (4000, 2)]
)
def test_the_index_is_the_papers_ratio(lam, mu):
    index = whittle_index(lam, mu, 255)
    assert index[0] == 0
    for state in (1, 5, 255):
        assert index[state] == pytest.approx(printed_ratio(lam, mu, state), rel=1e-11)


def test_many_services_at_once_equal_each_alone():
    lam = np.geomspace(1e-3, 1e7, 40)
    together = whittle_index(lam, 2.0, 64, objective="per-request", weight=3.0)
    np.testing.assert_allclose(
        together, [3 * x * whittle_index(x, 2.0, 64) for x in lam], rtol=1e-12
    )
    assert (np.diff(together) > 0).all()


@pytest.mark.parametrize("states", [0, 5, 63, 100])
def test_short_rows_are_the_start_of_long_ones(states):
    for lam in np.geomspace(1e-12, 300, 120):
        long = whittle_index(lam, 1, 400)[: states + 1]
        np.testing.assert_allclose(whittle_index(lam, 1, states), long, rtol=1e-12)


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, "fast"])
def test_a_bad_rate_is_named(bad):
    with pytest.raises(InputError, match="the delivery rate must be"):
        whittle_index(1, bad)


ORACLE = """
import json, sys, numpy as np, markovianbandit
answers = []
for lam, mu, limit, size, discount in json.loads(sys.argv[1]):
    s = np.arange(size)
    down, pace = mu * np.minimum(s, limit), lam + mu * size
    passive = np.diag(np.full(size - 1, lam / pace), 1)
    moves = [m + np.diag(1 - m.sum(1)) for m in (passive, passive + np.diag(down[1:] / pace, -1))]
    arm = markovianbandit.restless_bandit_from_P0P1_R0R1(*moves, -s / lam, -s / lam)
    answers.append(arm.whittle_indices(discount=pace / (pace + discount)).tolist())
print(json.dumps(answers))
"""


def test_indices_match_markovianbandit():
    # In a subprocess, because importing it changes numpy's error mode and seed.
    cases = [(10, 5, 99, 40, 0), (30, 5, 99, 50, 0), (10, 5, 99, 6, 0), (10, 5, 4, 150, 2.0)]
    output = subprocess.check_output([sys.executable, "-c", ORACLE, json.dumps(cases)])
    light, heavy, buffered, limited = json.loads(output.splitlines()[-1])
    np.testing.assert_allclose(whittle_index(10, 5, 10), light[:11], atol=1e-5)
    np.testing.assert_allclose(whittle_index(30, 5, 10), heavy[:11], atol=1e-5)
    s = np.arange(6.0)
    np.testing.assert_allclose(
        birth_death_index([10] * 6, 5 * s, s / 10).index, buffered, atol=1e-5
    )
    np.testing.assert_allclose(limited_index(10, 5, 4, 2.0, 8) / 10, limited[:9], atol=1e-5)


def test_a_finite_buffer_is_indexable_but_not_monotone():
    s = np.arange(6.0)
    found = birth_death_index([10] * 6, 5 * s, s / 10)
    assert found.indexable and not found.monotone
    np.testing.assert_allclose(found.index, [0, 0.169, 0.387, 0.450, 0.433, 0.412], atol=1e-3)
    np.testing.assert_allclose(found.envelope, [0, 0.169, 0.387, 0.412, 0.412, 0.412], atol=1e-3)


def passive_sets(up, down, cost, discount, subsidies):
    """The optimal passive set at each subsidy, by trying every policy."""
    size = len(up)
    policies = [np.array([0, *map(int, f"{n:0{size - 1}b}")]) for n in range(2 ** (size - 1))]
    lines = []
    for active in policies:
        moves = np.diag(up[:-1], 1) + np.diag((down * active)[1:], -1)
        system = np.diag(moves.sum(1) + discount) - moves
        lines.append(np.linalg.solve(system, np.array([cost, active]).T).sum(axis=0))
    return [
        1 - policies[best]
        for best in np.argmin(np.array(lines) @ [np.ones_like(subsidies), subsidies], axis=0)
    ]


def test_the_general_index_and_its_verdict_agree_with_trying_every_policy():
    rng, verdicts = np.random.default_rng(5), set()
    for _ in range(150):
        up, down, cost = rng.lognormal(0, 1.5, (3, 5))
        found = birth_death_index(up, down, cost, discount=0.1)
        subsidies = np.sort(
            [*found.index + 1e-4, *abs(found.index - 1e-4), *np.geomspace(1e-3, 100, 600)]
        )
        passive = np.array(passive_sets(up, down, cost, 0.1, subsidies))
        assert found.indexable == (np.diff(passive, axis=0) >= 0).all()
        assert (np.maximum.accumulate(passive) == (found.index < subsidies[:, None])).all()
        verdicts.add(found.indexable)
    assert verdicts == {True, False}


def test_a_threshold_policy_is_poisson_cut_off_below():
    shares = threshold_distribution([10] * 60, 5 * np.arange(60), 3)
    assert shares[:3].sum() == 0
    assert shares[3] == pytest.approx(0.1804470443 / 0.3233235838)


def test_the_relaxed_bound_of_the_papers_scenario():
    bound = relaxed_bound([10, 15, 20, 25, 30] * 2, 5, 5)
    assert (bound.cost, bound.price) == pytest.approx((3.51980, 0.744905), abs=1e-5)
    assert relaxed_bound([1, 2], 5, 2) == pytest.approx((0.4, 0.0))


@given(st.lists(st.tuples(rates, st.floats(1, 30)), min_size=2, max_size=5), st.floats(1.01, 2))
def test_the_corner_of_the_box_is_the_optimistic_point(services, factor):
    lam, mu = np.array(services).T
    bump = np.array([factor] + [1] * (len(lam) - 1))
    cost = relaxed_bound(lam, mu, 1).cost
    assert relaxed_bound(lam * bump, mu, 1).cost >= cost * (1 - 1e-9)
    assert relaxed_bound(lam, mu * bump, 1).cost <= cost * (1 + 1e-9)


@pytest.mark.parametrize(
    ("lam", "mu", "whittle", "optimal"),
    [
        ((5, 5), 5, 0.646840, 0.646840),
        ((35, 35), 5, 0.772773, 0.772773),
        ((20, 30), 5, 0.760680, 0.760680),
        ((5, 35), 5, 0.699750, 0.698089),
        ((2, 30), (1, 10), 1.656740, 1.635259),
    ],
)
def test_exact_costs(lam, mu, whittle, optimal):
    solution = solve_exactly(lam, mu, 1)
    assert (solution.index_cost, solution.optimal_cost) == pytest.approx(
        (whittle, optimal), abs=1e-5
    )
    assert solution.overflow < 1e-9
    assert relaxed_bound(lam, mu, 1).cost < optimal


@pytest.mark.parametrize(
    ("limit", "lam", "mu"),
    [
        (1, (1, 2), 5),
        (1, (1.5, 1.5), (4, 5)),
        (4, (4, 8), 5),
        (4, (6, 10), (5, 8)),
        (4, (0.3, 5), (1, 10)),
        ((1, 4), (1.5, 1.5), (4, 5)),
    ],
)
def test_the_index_is_near_the_optimum_with_max_concurrency(limit, lam, mu):
    solution = solve_exactly(lam, mu, 1, max_concurrency=limit, max_queue=50)
    assert solution.overflow < 1e-6
    assert solution.gap < 0.05


def test_too_large_a_problem_is_refused():
    with pytest.raises(InputError, match="too large to solve"):
        solve_exactly([10] * 10, 5, 5)


@given(st.floats(0, 1000), st.floats(1e-6, 1000), st.sampled_from([1, 4, np.inf]))
def test_swap_indices_rise_with_the_requests(start_time, delivery_time, limit):
    rows = swap_rows(np.array([0]), *np.array([[start_time], [delivery_time], [1.0], [limit]]))
    keep, start = rows.keep[0], rows.start[0]
    assert np.isfinite([keep, start]).all() and (keep >= 0).all() and (start >= 0).all()
    assert (np.diff(keep) > 0).all() and (np.diff(start) > 0).all()


def test_the_keep_index_is_the_price_at_which_leaving_breaks_even():
    keep = swap_rows(np.array([0]), *np.array([[3.0], [1.0], [1.0], [np.inf]])).keep[
        0, :, COUNTS.index(0)
    ]
    for level, index in enumerate(keep):
        x, batch = 2.0 ** (LOWEST_LEVEL + level) * 3 / 4, np.arange(1, 1000)
        assert index == pytest.approx(np.min((batch - 1) / 2 + x + x * x / (2 * batch)), rel=0.03)


def test_a_row_goes_on_past_its_end():
    true = whittle_index(10, 5, 500)
    extended = [look_up(true[:64].tolist(), state) for state in range(501)]
    np.testing.assert_allclose(extended, true, rtol=1e-3)
