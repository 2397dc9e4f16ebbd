"""How often the 95% intervals of `estimate` hold the true answer, with the stopping rule on."""

import argparse
import collections
import concurrent.futures
import multiprocessing
import os
from typing import NamedTuple

import jax
import numpy as np
from calibration_cases import FAMILIES
from contests import random_contest, random_slotted_contest
from harness import CORES
from joint_chains import random_chain, random_escalation, random_semi_markov
from random_models import curve_of, random_case, random_classes, random_outage, random_pool

import jaxq as jq


class Tally(NamedTuple):
    """For each run: the truth, its error in half-widths, whether it was reliable, and its seconds."""

    truths: np.ndarray
    errors: np.ndarray
    reliable: np.ndarray
    seconds: np.ndarray

    def line(self, name):
        span = " to ".join(dict.fromkeys(f"{end:.0e}" for end in (self.truths.max(), self.truths.min())))
        covered, worst = np.mean(np.abs(self.errors) <= 1), np.abs(self.errors[self.reliable]).max(initial=0)
        figures = f"{covered:.1%} | {self.errors.mean():+.2f} | {worst:.1f} | {np.sum(~self.reliable)}"
        return f"| {name} | {span} | {len(self.errors):,} | {figures} | {np.median(self.seconds):.1f} |"


def pooled(tallies):
    return Tally(*map(np.concatenate, zip(*tallies, strict=True)))


def take_a_core(cores):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[cores.get()]])


def study(family, place, seeds, max_seconds):
    _, queue, measure, method, truth = FAMILIES[family][place]
    if truth is None:
        solution = jq.exact(queue, measure)
        truth = solution.value
        assert solution.high - solution.low < 2e-3 * truth, solution
    method = "sampling" if method == "auto" else method
    return tally(
        truth, [jq.estimate(queue, measure, method=method, seed=own, max_seconds=max_seconds) for own in seeds]
    )


def study_at_random(seed, options):
    if seed % 50 < CORES:
        # Each model compiles its own kernels, which would fill the memory.
        jax.clear_caches()
    queue, measure, truth = curve_of(options.draw(seed)) if options.curves else options.draw(seed)
    if options.words and not any(word in type(queue).__name__ for word in options.words):
        return None
    run = jq.estimate(queue, measure, method="sampling", seed=seed, max_seconds=options.max_seconds)
    return type(queue).__name__, tally(truth, [run])


def tally(truth, runs):
    """Each level of a curve counts as a run."""
    rows = []
    for run in runs:
        error = (run.value - truth) / np.maximum(run.high - run.value, run.value - run.low)
        rows.append(np.broadcast_arrays(np.atleast_1d(truth), error, run.reliable, run.seconds))
    return pooled(rows)


def listed(pool, options):
    cases, jobs = [(family, place, case.name) for family, own in FAMILIES.items() for place, case in enumerate(own)], {}
    for number, (family, place, name) in enumerate(cases):
        if not options.words or any(word in f"{family}: {name}" for word in options.words):
            seeds = range(first := options.seed + number * options.runs, first + options.runs)
            jobs[pool.submit(study, family, place, seeds, options.max_seconds)] = family, name
    return ((*jobs[job], job.result()) for job in concurrent.futures.as_completed(jobs))


def at_random(pool, options):
    seeds = range(options.seed, options.seed + options.random)
    jobs = {pool.submit(study_at_random, seed, options): seed for seed in seeds}
    return (
        (job.result()[0], jobs[job], job.result()[1]) for job in concurrent.futures.as_completed(jobs) if job.result()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the cases that have one of these in their name or family")
    parser.add_argument("--random", type=int, help="so many models drawn at random, in place of the listed cases")
    generators = {"pools": random_pool, "outages": random_outage, "contests": random_contest, "classes": random_classes}
    generators |= {"slots": random_slotted_contest, "chains": random_chain}
    generators |= {"phases": random_semi_markov, "escalations": random_escalation}
    for name, draw in generators.items():
        parser.add_argument(f"--{name}", dest="draw", action="store_const", const=draw, help=f"draw only {name}")
    parser.set_defaults(draw=random_case)
    parser.add_argument("--curves", action="store_true", help="ask each random queue for its tail at many levels")
    parser.add_argument("--runs", type=int, default=35, help="for each listed case")
    parser.add_argument("--seed", type=int, default=60_000, help="the first; no two runs share one")
    parser.add_argument("--max-seconds", type=float, default=120, help="for each run, which has one core")
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    cores, families = context.Queue(), collections.defaultdict(list)
    for core in range(CORES):
        cores.put(core)
    print("| Case | Answers | Runs | Covered | Mean error | Worst reliable | Not reliable | Seconds |")
    print("|---" * 8 + "|")
    with concurrent.futures.ProcessPoolExecutor(CORES, context, take_a_core, (cores,)) as pool:
        for family, name, found in (at_random if options.random else listed)(pool, options):
            families[family].append(found)
            print(found.line(f"{family}: {name}"), flush=True)
    for family, found in families.items():
        print(pooled(found).line(family))
    print(pooled(map(pooled, families.values())).line("All"))
