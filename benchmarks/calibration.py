"""How often the 95% intervals of `estimate` hold the true answer, with the stopping rule on."""

import argparse
import concurrent.futures
import multiprocessing
import os
from typing import NamedTuple

import numpy as np
from calibration_cases import FAMILIES
from harness import CORES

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
    runs = [jq.estimate(queue, measure, method=method, seed=seed, max_seconds=max_seconds) for seed in seeds]
    errors = [(run.value - truth) / max(run.high - run.value, run.value - run.low) for run in runs]
    columns = [truth] * len(runs), errors, [run.reliable for run in runs], [run.seconds for run in runs]
    return Tally(*map(np.array, columns))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the cases that have one of these in their name or family")
    parser.add_argument("--runs", type=int, default=35, help="for each case")
    parser.add_argument("--seed", type=int, default=60_000, help="the first; no two runs share one")
    parser.add_argument("--max-seconds", type=float, default=120, help="for each run, which has one core")
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    cores, jobs = context.Queue(), {}
    for core in range(CORES):
        cores.put(core)
    print(
        "| Case | Answers | Runs | Covered | Mean error | Worst reliable | Not reliable | Seconds |\n"
        + "|---" * 8
        + "|"
    )
    with concurrent.futures.ProcessPoolExecutor(CORES, context, take_a_core, (cores,)) as pool:
        cases = [(family, place, case.name) for family, own in FAMILIES.items() for place, case in enumerate(own)]
        for number, (family, place, name) in enumerate(cases):
            if not options.words or any(word in f"{family}: {name}" for word in options.words):
                seeds = range(first := options.seed + number * options.runs, first + options.runs)
                jobs[pool.submit(study, family, place, seeds, options.max_seconds)] = family, name
        for job in concurrent.futures.as_completed(jobs):
            print(job.result().line(": ".join(jobs[job])), flush=True)
    for family in dict.fromkeys(family for family, _ in jobs.values()):
        print(pooled(job.result() for job in jobs if jobs[job][0] == family).line(family))
    print(pooled(job.result() for job in jobs).line("All"))
