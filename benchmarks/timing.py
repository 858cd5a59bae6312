"""Timing calls in alternation, since a machine's speed drifts."""

import time
from functools import partial

import numpy as np

ROUNDS = 5


def seconds(call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def compare(calls: dict) -> None:
    """Print each call's median time, and its speed beside the first."""
    report({name: partial(seconds, call) for name, call in calls.items()})


def report(calls: dict) -> None:
    """Do the same for calls that time themselves."""
    # The first round compiles and warms up, and is not counted.
    times = np.array([[call() for call in calls.values()] for _ in range(1 + ROUNDS)])[1:]
    print(f"| Method | Seconds | Times as fast as {next(iter(calls))} |\n|---|---|---|")
    for name, column in zip(calls, times.T, strict=True):
        print(f"| {name} | {np.median(column):.3g} | {np.median(times[:, 0] / column):.1f} |")
