import re
import time

import jax
import numpy as np
import pytest
from helpers import assert_agrees, exponential_sources, near, pareto_sources, relative_half_width, sampled
from hypothesis import given, strategies as st
from oracles import spectral
from scipy import stats

import jaxq as jq
from jaxq.estimation.methods import stopping
from jaxq.estimation.methods.cross_entropy import tune
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.modes.regimes import SearchGrid
from jaxq.estimation.modes.search import TILT_STEP
from jaxq.estimation.proposals.mixture import mix, single
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.run import Run
from jaxq.estimation.specs import queue_spec
from jaxq.kernels import loop
from jaxq.kernels.accumulators import Hits, WeightMoments
from jaxq.kernels.sources.on_off import on_off_walk
from jaxq.kernels.twist import twist_tables
from jaxq.machines import cores


@pytest.mark.parametrize(("capacity", "buffer"), [(8.5, 30), (8.5, 0), (6.5, 2), (4.5, 5), (17.5, 0.5)])
def test_exponential_sources_match_the_spectral_solution(capacity, buffer):
    link = jq.FluidQueue(exponential_sources(), capacity, buffer)
    loss_rate, full, tail = spectral(20, 1, 2.5, 1, capacity, max(buffer, 1e-12))
    assert_agrees(sampled(link, jq.LossRate(), rel_error=0.02), loss_rate)
    assert_agrees(sampled(link, jq.Loss(), seed=1), loss_rate / link.mean_rate)
    if buffer:
        assert_agrees(sampled(link, jq.Full(), seed=2), full)
        assert_agrees(sampled(link, jq.Full(within=buffer / 3), seed=3), tail(buffer * 2 / 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        jq.FluidQueue(exponential_sources(), 8.5, 4),
        jq.FluidQueue(jq.OnOff(jq.Lomax(alpha=1.6, scale=1), jq.Exponential(mean=20), rate=3), 1.5, 100),
    ],
    ids=["light tails", "heavy tails"],
)
def test_intervals_cover_at_their_stated_rate(link):
    """Four standard errors of 400 runs leave 72% to 88%. The allowance for an unseen path may only add to that."""
    runs, truth = 400, jq.exact(link, jq.LossRate()).value
    answers = [sampled(link, jq.LossRate(), confidence=0.8, rel_error=0.04, seed=seed) for seed in range(runs)]
    value, std_error, paths = np.array([(answer.value, answer.std_error, answer.paths) for answer in answers]).T
    scores = (value - truth) / np.sqrt(std_error**2 - (50 * value / paths) ** 2)
    covered, slack = np.mean(np.abs(scores) < stats.norm.ppf(0.9)), 4 * np.sqrt(0.16 / runs)
    assert abs(scores.mean()) < 4 / np.sqrt(runs)
    assert abs(scores.std() - 1) < 4 / np.sqrt(2 * runs)
    assert abs(covered - 0.8) < slack
    assert np.mean([answer.low < truth < answer.high for answer in answers]) >= covered


# By transform inversion.
@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "off", "buffer", "truth"), [(1.3, 20, 10_000, 0.035746), (2.5, 4, 2000, 1.02675e-5)])
def test_one_heavy_tailed_source(alpha, off, buffer, truth):
    source = jq.OnOff(jq.Lomax(alpha=alpha, scale=1), jq.Exponential(mean=off), rate=3)
    assert_agrees(sampled(jq.FluidQueue(source, 1.5, buffer), jq.Loss(), rel_error=0.005), truth)


# By eight runs of an independent importance sampler, with their relative standard error.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("sources", "capacity", "buffer", "truth", "error"),
    [
        (pareto_sources(), 6.68, 1000, 5.586e-7, 0.002),
        (pareto_sources(), 11.5, 1000, 2.037e-12, 0.0035),
        (pareto_sources(2.5, 10), 6.2, 20, 1.316e-5, 0.0029),
        (pareto_sources(1.4, 30, 1, 20) + pareto_sources(1.9, 20, 4, 5), 9.5, 50, 9.749e-5, 0.0044),
        (jq.OnOff(jq.Weibull(shape=0.5, scale=1), jq.Exponential(mean=8), 1, 20), 7.5, 200, 1.596e-14, 0.0042),
    ],
)
def test_rare_losses_of_many_sources(sources, capacity, buffer, truth, error):
    answer = sampled(jq.FluidQueue(sources, capacity, buffer), jq.Loss())
    assert_agrees(answer, truth, truth * error)
    assert relative_half_width(answer) <= 0.05


@pytest.mark.slow
def test_any_laws_agree_with_forward_and_plain_simulation():
    odd = jq.Mixture(weights=[0.7, 0.3], components=[jq.Deterministic(value=0.5), jq.LogNormal(mu=0, sigma=0.7)])
    traffic = (
        jq.OnOff(odd, jq.Lomax(alpha=3.5, scale=5), 2, 3)
        + jq.OnOff(jq.Gamma(shape=2, scale=0.5), jq.Deterministic(value=2), 1, 2)
        + jq.Constant(0.5)
    )
    link = jq.FluidQueue(traffic, 4, 2)
    for measure in (jq.Loss(), jq.Full(within=0.5)):
        forward = jq.simulate(link, measure, paths=256, horizon=2e4)
        assert forward.reliable
        assert_agrees(sampled(link, measure, rel_error=0.03), forward.value, forward.std_error)
    assert_agrees(sampled(link, measure, method="plain"), forward.value, forward.std_error)


def test_a_capacity_that_some_sources_fill_exactly_survives_rounding():
    whole = jq.simulate(jq.FluidQueue(exponential_sources(), 7, 2), jq.Full(), paths=256, horizon=2e4)
    tenths = jq.FluidQueue(exponential_sources(rate=0.1), 0.7, 0.2)
    assert_agrees(sampled(tenths, jq.Full(), rel_error=0.02), whole.value, whole.std_error)
    assert jq.simulate(tenths, jq.Full(), paths=256, horizon=2e4).value == pytest.approx(whole.value, rel=1e-6)


@pytest.mark.parametrize(("second", "byte"), [(1e-9, 1e3), (1e6, 1e12)])
def test_units_change_nothing(second, byte):
    sources = pareto_sources(off=second / 0.012, rate=2 * byte / second, minimum=second)
    assert_agrees(sampled(jq.FluidQueue(sources, 5 * byte / second, 1000 * byte), jq.Loss()), 3.799e-5, 1.5e-7)


def test_evident_answers_need_no_simulation():
    answer = sampled(jq.FluidQueue(pareto_sources(), 20, 10), jq.Loss())
    assert (answer.value, answer.high, answer.steps, answer.reliable) == (0, 0, 0, True)
    assert sampled(jq.FluidQueue(jq.Constant(4), 3, 10), jq.Loss()).value == 0.25
    assert sampled(jq.FluidQueue(pareto_sources() + jq.Constant(4), 3, 10), jq.Full()).value == 1


def test_a_seed_repeats_on_any_number_of_cores(monkeypatch):
    link = jq.FluidQueue(pareto_sources(), 5, 100)
    first, other = (sampled(link, jq.Loss(), seed=seed).value for seed in (5, 6))
    monkeypatch.setattr(cores, "core_count", lambda: 5)
    with jax.enable_x64(True):
        assert sampled(link, jq.Loss(), seed=5).value == first != other


def test_new_parameter_values_compile_nothing(caplog):
    sampled(jq.FluidQueue(pareto_sources(), 5, 100), jq.Loss())
    with jax.log_compiles():
        sampled(jq.FluidQueue(pareto_sources(1.7, 20, 3), 11, 40), jq.Full(), seed=3)
        jax.jit(lambda x: x)(1)
    assert re.findall(r"Compiling jit\((start|advance|outcome|<lambda>)\)", caplog.text) == ["<lambda>"]


@pytest.mark.parametrize("ticks", [1, 40])
def test_running_out_of_time_is_said(monkeypatch, ticks):
    clock = iter(range(10**9))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    answer = sampled(jq.FluidQueue(pareto_sources(), 5, 10), jq.Loss(), rel_error=1e-4, max_seconds=ticks)
    assert not answer.reliable
    assert "max_seconds" in answer.notes[-1]
    assert answer.method == ("bounds" if ticks == 1 else "hazard_twist")
    assert answer.low <= answer.value <= answer.high


def test_weights_are_judged():
    rng = np.random.default_rng(0)

    def doubts(values):
        moments = WeightMoments().add(Hits(len(values), np.log(values) - 700))
        assert moments.mean == pytest.approx(values.mean() * np.exp(-700), rel=1e-9, abs=0)
        return " ".join(stopping.doubts(moments, 0.025))

    assert doubts(rng.exponential(size=5000)) == ""
    assert "effective paths" in doubts(rng.exponential(size=50))
    assert "One path" in doubts(np.append(rng.exponential(size=5000), 200))
    assert "heavy tail" in doubts(np.minimum(rng.pareto(1.0, size=20_000), 1500))


def test_forward_simulation_matches_the_spectral_solution():
    link = jq.FluidQueue(exponential_sources(), 6.5, 2)
    loss_rate, full, _ = spectral(20, 1, 2.5, 1, 6.5, 2)
    assert_agrees(jq.simulate(link, jq.LossRate(), paths=200, horizon=2e4), loss_rate)
    answer = jq.simulate(link, jq.Full(), paths=200, horizon=2e4)
    assert_agrees(answer, full)
    assert answer.averages.shape == (200,)
    assert np.mean(answer) == answer.value


def test_forward_simulation_says_when_it_cannot_see():
    unseen = jq.simulate(jq.FluidQueue(exponential_sources(), 8.5, 30), jq.Loss(), paths=64, horizon=100)
    filling = jq.simulate(jq.FluidQueue(exponential_sources(), 4.5, 50), jq.Loss(), paths=256, horizon=100)
    assert (unseen.reliable, filling.reliable) == (False, False)
    assert "Too few" in unseen.notes[0]
    assert "still filling" in filling.notes[0]


@given(capacity=st.floats(0.3, 6), buffer=st.floats(0, 30), seed=st.integers(0, 1000))
def test_a_sample_path_conserves_work_and_is_the_first_path_of_simulate(capacity, buffer, seed):
    link = jq.FluidQueue(pareto_sources(), capacity, buffer)
    path = jq.sample_path(link, horizon=500, seed=seed)
    assert (path.time[0], path.time[-1]) == (0, 500)
    assert np.all((path.backlog >= 0) & (path.backlog <= buffer))
    is_idle = (path.backlog[:-1] == 0) & (path.backlog[1:] == 0) & (path.rate[:-1] < capacity)
    net = np.where(is_idle, 0, path.rate[:-1] - capacity) * np.diff(path.time)
    np.testing.assert_allclose(np.diff(path.backlog + path.lost), net, atol=1e-6)
    first = jq.simulate(link, jq.LossRate(), paths=3, horizon=500, seed=seed).averages[0]
    assert path.lost[-1] == pytest.approx(500 * first, rel=1e-4, abs=1e-3)


def loss_problem(link):
    barriers = Barriers(float(link.buffer), 0.0)
    return queue_spec(link, jq.Loss()).exit_problem((barriers,), np.nan), barriers


@pytest.mark.parametrize("settings", [[1.15], [1.8, 0.7], [0.6, 1.5]])
def test_biased_and_plain_starts_are_weighed_in_one_mixture(settings, x64):
    """A loss needs 9 of the 12 on."""
    link = jq.FluidQueue(exponential_sources(12), 8.5, 0.2)
    problem, barriers = loss_problem(link)
    mixture = mix(*((1.0, single(np.ones((4, 32)), np.array([own]))) for own in settings))
    moments = WeightMoments()
    for (hits,) in sample(problem, [barriers], mixture, 40, Run((5,), np.inf)):
        moments = moments.add(hits)
    assert moments.relative_error < 0.05
    assert abs(moments.mean - jq.exact(link, jq.Loss()).value) < 4 * moments.std_error


def test_every_twist_starts_with_the_sources_that_a_loss_needs(x64):
    problem, barriers = loss_problem(jq.FluidQueue(pareto_sources(), 7.5, 300))
    stage = tune(problem, barriers, None, Run((1,), np.inf), 150)
    tables = twist_tables(stage.proposal.factors, stage.proposal.params)
    twist = np.arange(loop.BATCH, dtype=np.int32) % len(stage.proposal)
    (on,) = jax.jit(loop.start)(problem.walk, tables, np.array([[1, 2]], np.uint32), twist).memo
    assert on.min() == 4
    assert on[twist == 0].mean() < 6.5


@pytest.mark.parametrize("capacity", [6.5, 9.5])
def test_a_twist_that_moves_to_another_capacity_gets_the_starts_that_it_needs_there(capacity, x64):
    link = jq.FluidQueue(exponential_sources(12), capacity, 0.2)
    problem, barriers = loss_problem(link)
    moments, mixture = WeightMoments(), problem.narrowed(single(np.ones((4, 32)), np.array([1.15])))
    for (hits,) in sample(problem, [barriers], mixture, 40, Run((5,), np.inf)):
        moments = moments.add(hits)
    assert moments.relative_error < 0.05
    assert abs(moments.mean - jq.exact(link, jq.Loss()).value) < 4 * moments.std_error


def test_a_sample_that_lacks_a_start_does_not_rule_it_out(x64):
    """A loss needs 2 of the 4 on, and every path of this sample had all 4."""
    problem, _ = loss_problem(jq.FluidQueue(exponential_sources(4), 1.5, 5))
    stats = 500 * np.array([4.0, 0.0])
    assert 1 < problem.family.fit(stats, 500)[0] < 1.99


def test_a_period_of_no_length_keeps_its_source(x64):
    """One first period in 1e8 is drawn as exactly 0."""
    walk = on_off_walk([exponential_sources(3)])
    draws = np.array([[1], [2], [0], [40]], np.float32)

    @jax.jit
    def next_time(draws):
        state = walk.step(walk.start(draws, None).state, [draws[0]], None, np.array([True])).state
        return walk.ahead(state)[0]

    assert next_time(draws) == near([1.0])


@pytest.mark.slow
def test_a_source_that_is_seldom_on_may_wake_late():
    link = jq.FluidQueue(exponential_sources(17) + exponential_sources(3, 2, 1e7, 6), 9.5)
    assert_agrees(sampled(link, jq.Tail(15), rel_error=0.03), jq.exact(link, jq.Tail(15)).value)


@pytest.mark.parametrize(
    ("bursts", "growth"),
    [
        # Anick, Mitra and Sondhi's effective bandwidth, and that of M/M/∞ input.
        (
            jq.OnOff(jq.Exponential(mean=1), jq.Exponential(mean=2), 3, 10),
            lambda t: 5 * (3 * t - 1.5 + np.sqrt((3 * t - 0.5) ** 2 + 2)),
        ),
        (jq.Flows(5, jq.Exponential(mean=0.5), 2), lambda t: 5 * t / (1 - t)),
    ],
)
def test_the_tilts_of_light_bursts_have_their_effective_bandwidth(bursts, growth, x64):
    problem = queue_spec(jq.FluidQueue(bursts, 20, 10), jq.Loss()).exit_problem((Barriers(10, 0),), np.nan)
    grid = SearchGrid(np.array([[1e3], [2e3]]), TILT_STEP ** np.arange(-20.0, -2), 10, 10)
    ((_, tilted),) = (own.usual for own in problem.regimes(grid))
    assert np.diff(tilted.log_mgf, axis=0)[0] / 1e3 * getattr(bursts, "count", 1) == near(growth(grid.theta), rel=0.03)


def test_a_rare_class_beside_light_ones_is_defended_without_tuning(x64):
    """Both its long burst and a high run of the others are needed. Twists for long bursts alone miss most of that."""
    link = jq.FluidQueue(exponential_sources(17) + exponential_sources(3, 2, 1e7, 6), 9.5, 15)
    barriers = Barriers(15, 0)
    problem, moments = queue_spec(link, jq.Loss()).exit_problem((barriers,), np.nan), WeightMoments()
    for (hits,) in sample(problem, [barriers], problem.defensive_mixture(barriers), 8, Run((0,), np.inf)):
        moments = moments.add(hits)
    assert moments.effective_number > moments.paths / 25
    assert abs(moments.mean - jq.exact(link, jq.Loss()).value) < 4 * moments.std_error


@pytest.mark.slow
def test_the_deep_tail_keeps_its_variance_down():
    """Three sources at once, two for much longer, and two with a late third all matter."""
    link = jq.FluidQueue(pareto_sources(2.5, 10), 6.2, 3000)
    answer = sampled(link, jq.Loss())
    assert answer.reliable
    assert answer.paths * (answer.std_error / answer.value) ** 2 < 50
