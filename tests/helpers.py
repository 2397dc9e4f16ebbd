"""Models and checks that several test files use."""

import math

import numpy as np

import jaxq as jq


def pareto_sources(alpha=1.3, off=1 / 0.012, rate=2, count=10, minimum=1):
    """By default, Example 1 of Jelenković and Momčilović (2003)."""
    return jq.OnOff(jq.Pareto(alpha=alpha, minimum=minimum), jq.Exponential(mean=off), rate, count)


def exponential_sources(count=20, on=1.0, off=2.5, rate=1):
    return jq.OnOff(jq.Exponential(mean=on), jq.Exponential(mean=off), rate, count)


def assert_agrees(estimate, truth, truth_error=0.0):
    assert estimate.reliable, estimate.notes
    allowed = 4 * np.hypot(estimate.std_error, truth_error) + 1e-5 * np.asarray(truth)
    assert np.all(np.abs(estimate.value - np.asarray(truth)) <= allowed), f"{estimate} against {truth}"


def relative_half_width(estimate):
    return np.max((estimate.high - estimate.low) / 2 / estimate.value)


def finite_difference(function, x, step=1e-5):
    return float(function(x * math.exp(step)) - function(x * math.exp(-step))) / (2 * x * math.sinh(step))
