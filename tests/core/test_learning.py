from itertools import islice

import numpy as np
import pytest
from scipy.special import gammaincinv

from slotwise import birth_death_index, whittle_index
from slotwise.learning.estimates import Estimates
from slotwise.learning.gamma import CONFIDENCE, gamma_bounds
from slotwise.learning.printed_ucb import PrintedUcb
from slotwise.learning.qlearning import QWhittle, ThresholdValues
from slotwise.learning.ucb import UcbWhittle
from slotwise.simulation.compare import arrivals, make_simulator, simulate
from slotwise.simulation.single import LoneServices
from slotwise.totals import ARRIVALS, DELIVERIES, OBSERVED, SERVICE_SECONDS, Totals
from slotwise.workload.poisson import Workload, steady
from slotwise.workload.scenarios import paper_model, paper_scenario
from slotwise_cli.paper.training import UNTUNED, relative_error, train


def episode(counts, seconds):
    columns = Totals.zeros(len(counts)).columns
    columns[ARRIVALS] = columns[DELIVERIES] = counts
    columns[OBSERVED], columns[SERVICE_SECONDS] = seconds, 0.2 * columns[DELIVERIES]
    return Totals(columns)


def trained(scenario, policy, seed):
    simulator = make_simulator(scenario, policy, seed)
    for chunk in scenario.requests(seed):
        simulator.feed(arrivals(chunk))
    return simulator.learner


def test_the_gamma_points_are_scipys():
    shapes = np.geomspace(0.5, 1e6, 2000)
    error = abs(gamma_bounds(shapes) / gammaincinv(shapes, [[0.1], [0.9]]) - 1)
    assert error.max() < 0.01 and error[:, shapes > 10].max() < 1e-4


def test_intervals_cover_the_truth_as_often_as_they_say():
    estimates = Estimates(4000)
    estimates.update(episode(np.random.default_rng(0).poisson(40, 4000), 10).columns)
    arrival = estimates.intervals()[0]
    assert np.mean((arrival.low < 4) & (arrival.high > 4)) == pytest.approx(CONFIDENCE, abs=0.04)


def test_steady_rates_raise_no_alarm_and_old_data_fades():
    rng, estimates = np.random.default_rng(0), Estimates(20)
    for _ in range(1000):
        estimates.update(episode(rng.poisson(50, 20), 1).columns)
    count = estimates.samples()[0][0]
    assert count.min() > 19_000 and count.max() < 20_200


def test_an_edge_that_falls_silent_keeps_what_it_learned():
    estimates = Estimates(2)
    for counts, seconds in [([30, 5], 1)] * 100 + [([3, 0], 3), ([0, 0], 3), ([0, 0], 3)]:
        estimates.update(episode(counts, seconds).columns)
    np.testing.assert_allclose(estimates.intervals()[0].value, [30, 5], rtol=0.1)


def test_the_optimistic_point_is_the_hopeful_corner_and_moves_only_when_it_matters():
    learner = UcbWhittle(paper_model(steady({"a": 1, "b": 1}), 1, 1).edge)
    assert learner.learn(episode([1000, 3000], 100)).tolist() == [0, 1]
    arrival, delivery, _ = learner.estimates.intervals()
    np.testing.assert_allclose(learner.rates.arrival_rate, arrival.low)
    np.testing.assert_allclose(learner.rates.delivery_rate, delivery.high)
    assert learner.learn(episode([20, 60], 2)) is None


def test_ucb_whittle_finds_the_index_in_120_episodes():
    scenario, true = paper_model(steady({"a": 10}), 1, 600), whittle_index(10, 5, 5)[1:]
    learners = [trained(scenario, "ucb-whittle", seed) for seed in range(9)]
    assert all(115 <= learner.episodes <= 210 for learner in learners)
    assert np.median([abs(each.table().index[0, 1:6] / true - 1).max() for each in learners]) < 0.05


@pytest.mark.slow
def test_q_learning_finds_the_index():
    rates = np.full(20, 10.0)
    errors = [
        np.median(relative_error(index, rates))
        for index in islice(train("q-whittle", rates, 5, 1, []), 179, 1800, 1620)
    ]
    assert errors[0] <= 0.20 and errors[1] <= 0.08


def test_q_learning_is_model_free():
    """Deliveries here do not grow in proportion to the queue, so the closed form is wrong."""
    states = np.arange(32.0)
    values, down = ThresholdValues(1), 6 * np.sqrt(states)
    values.tallies[0, :, 1] = np.array([np.ones(32), np.full(32, 4.0), down]).T * 1000
    for _ in range(200):
        values.replay()
    true = birth_death_index([4] * 32, down, states).index[1:6]
    np.testing.assert_allclose(values.index(6)[0, 1:], true, rtol=0.02)
    assert abs(4 * whittle_index(4, 6, 5)[1:] / true - 1).mean() > 0.1


@pytest.mark.slow
def test_the_epsilon_greedy_baseline_learns_too():
    rates = np.full(10, 10.0)
    training = train("epsilon-greedy", rates, 5, 1, [UNTUNED] * 10)
    first, last = (
        np.median(relative_error(index, rates)) for index in islice(training, 0, 300, 299)
    )
    assert last < first / 2


def test_q_learning_explores_within_its_share_and_less_with_time():
    scenario = paper_scenario(10, 20)
    learner = trained(scenario, QWhittle(scenario.edge, np.random.default_rng(0)), 1)
    learner.episodes = 0
    sizes = [len(learner._explore()) for _ in range(300)]
    learner.episodes = 10_000
    assert max(sizes) == 1 and sum(sizes) > 100
    assert sum(len(learner._explore()) for _ in range(300)) < 15


@pytest.mark.parametrize("policy", ["ucb-whittle", "q-whittle"])
def test_a_learner_goes_on_from_its_state(policy):
    scenario = paper_scenario(10, 30)
    old, new = trained(scenario, policy, 1), make_simulator(scenario, policy, 1).learner
    assert not np.allclose(new.table().index, old.table().index, rtol=0.3)
    new.restore(old.state())
    np.testing.assert_allclose(new.table().index, old.table().index, rtol=0.12)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("service", "rate"), [(0, 30), (1, 5)])
def test_estimates_recover_within_200_arrivals_of_a_swap(seed, service, rate):
    workload = Workload(((60, {"a": 5, "b": 30}), (200 / rate, {"a": 30, "b": 5})))
    learner = trained(paper_model(workload, 1, workload.seconds), "ucb-whittle", seed)
    assert learner.estimates.intervals()[0].value[service] == pytest.approx(rate, rel=0.25)


@pytest.mark.slow
def test_learning_costs_little_on_the_papers_scenario():
    scenario = paper_scenario(10, 300)
    true, ucb, q = (simulate(scenario, p, 1).cost for p in ("whittle", "ucb-whittle", "q-whittle"))
    assert true == pytest.approx(3.56, rel=0.01)
    assert ucb < 1.01 * true and q < 1.03 * true


def test_the_printed_rule_stays_with_the_cheapest_candidate_until_the_radius_excludes_it():
    edge = paper_model(steady({"a": 1, "b": 1}), 1, 1).edge
    truth, hopeful = np.array([[10.0, 30], [5, 5]]), np.array([[10.0, 30], [10, 10]])
    learner = PrintedUcb(edge, [truth, hopeful], 10_000, np.random.default_rng(0))
    learner.learn(episode([1000, 3000], 100))
    assert learner.choice == 1 and learner.radius().min() > 0.2
    assert learner.learn(episode([100_000, 300_000], 10_000)) is not None
    assert learner.choice == 0


def test_a_lone_service_moves_at_its_rates():
    world = LoneServices(np.full(300, 10.0), 5.0, np.random.default_rng(0))
    total = world.episode(lambda present: (present >= 3) * 1.0).columns.sum(axis=1)
    assert total[ARRIVALS] / total[OBSERVED] == pytest.approx(10, rel=0.03)
    assert total[DELIVERIES] / total[SERVICE_SECONDS] == pytest.approx(5, rel=0.03)
