"""Calibrating the pooled variance on pilot trees, which are scored at anchors and dropped.

Anchors must look like new observations. A training row does, to trees that never saw it, but at
k = n/2 every group sees every row. So pilot groups are drawn with a tenth of the rows held out.
"""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import move, move_all, namespace, ratio, to_host
from gpuvar.ensemble.functionals import Predictions
from gpuvar.ensemble.plan import ANCHORS, PILOTS, Plan
from gpuvar.ensemble.statistics import MatchedMoments
from gpuvar.execution.protocol import Pace, Request, Runner
from gpuvar.sampling.design import Design, shuffle
from gpuvar.sampling.generator import U, substream
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.calibration import Pilot, common_ratio, jackknife_error
from gpuvar.variance.estimate import Shares
from gpuvar.variance.pooled import balance, bounded_mean, variance_ratio

GROUPS_PER_PILOT_GROUP = 8
CHEAP_ROWS = 300_000
"""A pilot this small takes a few hundredths of a second, so it may be as large as the forest."""
SECOND_TRY_ERROR = 0.25
SECOND_TRY_SIZE = 4
"""A cheap pilot whose relative error is too large is grown again, this many times as large."""
FEWEST_GROUPS = 3
FEWEST_GROUPS_PER_SET = 8
HELD_OUT_SHARE = 10
ENOUGH_ANCHORS = 400
MOST_ANCHORS = 10_000
SLICES = 16


class Calibration(NamedTuple):
    """Host float64 arrays, with one value an output."""

    correlation: np.ndarray
    """Over data sets, of two trees on independent subsamples. Where k > n/2, it is that at n/2."""
    correlation_error: np.ndarray
    growth: np.ndarray
    """Where k > n/2, the variance at k over that at n/2. Otherwise one."""
    spread_ratio: np.ndarray
    """The variance of an infinite forest over the spread of its trees."""
    low: np.ndarray
    span: np.ndarray
    """Those of `Shares`."""
    balance: np.ndarray
    """For shares, the anchors' mean of `pooled.balance`. Otherwise zero."""


def pilot_groups(design: Design) -> int:
    cheap = min(design.n_groups, CHEAP_ROWS // (design.group_size * design.k))
    return max(FEWEST_GROUPS, -(-design.n_groups // GROUPS_PER_PILOT_GROUP), cheap)


def is_cheap(design: Design, groups: float) -> bool:
    return groups * design.group_size * design.k <= CHEAP_ROWS


def relative_error(design: Design, calibration: Calibration) -> float:
    """The Monte Carlo error of the pooled ratio, for a typical output."""
    r = variance_ratio(calibration.correlation, design.n_groups, design.group_size)
    return float(np.median(calibration.correlation_error / r))


def matched_design(plan: Plan) -> Design:
    """The sizes at which the tree correlation is measured."""
    forest = plan.forest
    if plan.companion is None:
        return forest
    return Design(forest.n_units, forest.n_units // 2, 2, -(-forest.n_trees // 2), forest.seed)


def calibrate(
    runner: Runner, training: TrainingSet, plan: Plan, pace: Pace, leaf_means: bool
) -> Calibration:
    """`leaf_means` says that a prediction is a mean of responses, as a tree's is."""
    matched = matched_design(plan)
    groups = pilot_groups(matched)
    first = _calibrate(runner, training, plan, pace, leaf_means, groups)
    if relative_error(matched, first) > SECOND_TRY_ERROR and is_cheap(matched, groups):
        return _calibrate(runner, training, plan, pace, leaf_means, SECOND_TRY_SIZE * groups)
    return first


def _calibrate(
    runner: Runner, training: TrainingSet, plan: Plan, pace: Pace, leaf_means: bool, groups: int
) -> Calibration:
    matched = matched_design(plan)
    n, n_outputs = matched.n_units, training.response.shape[1]
    zeros, ones = np.zeros(n_outputs), np.ones(n_outputs)
    shares = _two_valued(training) if leaf_means else Shares(zeros, zeros)
    most = matched.k / n
    if n < 3:
        return Calibration(most * ones, zeros, ones, most / (1 - most) * ones, *shares, zeros)

    held_out = min(max(1, n // HELD_OUT_SHARE), MOST_ANCHORS)
    pool = n - held_out
    k = min(matched.k, pool // 2)
    sizes = [(k, min(matched.group_size, pool // k))]
    if plan.companion is not None:
        sizes += [(max(1, k // 2), pool // max(1, k // 2)), (plan.forest.k * pool // n, 1)]
    pilots = _run_pilots(runner, training, plan, pace, groups, held_out, sizes)

    # The correlation is at most k/n, and it is its share of that bound that carries over.
    correlation = pilots[0].correlation() * most / (k / pool)
    growth = np.ones_like(correlation)
    if plan.companion is not None and k > 1:
        half, quarter, _ = pilots
        smaller = quarter.correlation() * common_ratio(quarter.within, half.within, 1.0)
        # The variance is extended along the line through its values at n/4 and n/2.
        kept = np.clip(ratio(smaller, half.correlation(), 1.0), 0, 1)
        growth += (1 - kept) * (plan.forest.k / matched.k - 1) / (1 - sizes[1][0] / k)
    error = jackknife_error(correlation * growth, len(pilots[0].mean)) / growth[0]
    pooled, noise = bounded_mean(correlation[0], error, 0.0, 1 / matched.group_size)
    if plan.companion is None:
        spread_ratio = pooled / (1 - pooled)
    else:
        spread_ratio = (
            pooled * growth[0] * common_ratio(pilots[0].within, pilots[2].between, 1.0)[0]
        )
    mean_balance = balance(shares.of(pilots[0].mean)).mean(axis=(0, 1))
    return Calibration(pooled, np.sqrt(noise), growth[0], spread_ratio, *shares, mean_balance)


def _run_pilots(
    runner: Runner,
    training: TrainingSet,
    plan: Plan,
    pace: Pace,
    groups: int,
    held_out: int,
    sizes: list[tuple[int, int]],
) -> list[Pilot]:
    """One pilot for each (k, group size), all on the same anchors."""
    n = plan.forest.n_units
    wanted_sets = min(-(-ENOUGH_ANCHORS // held_out), n // held_out, HELD_OUT_SHARE)
    n_sets = max(1, min(wanted_sets, groups // FEWEST_GROUPS_PER_SET))
    n_slices = n_sets * min(-(-SLICES // n_sets), groups // n_sets)
    unit_sets = shuffle(np.array([plan.seed(ANCHORS)], U), n_sets * held_out, n).reshape(n_sets, -1)
    rows, offsets = training.units.expand(unit_sets)
    n_anchors = min(int(np.diff(offsets).min()), MOST_ANCHORS)
    xp = namespace(training.features)
    statistics = []
    for members in np.split(rows, offsets[1:-1]):
        chosen = members[np.arange(n_anchors) * len(members) // n_anchors]
        statistics.append([MatchedMoments(Predictions(training.features[move(chosen, xp)]))])
    unseen = [tuple(units) for units in unit_sets.tolist()]

    requests: list[Request] = []
    for k, size in sizes:
        for at in range(n_slices):
            seed = substream(plan.seed(PILOTS), len(requests))
            design = Design(n, k, size, groups // n_slices, seed, held_out=unseen[at % n_sets])
            requests.append(Request(design, statistics[at % n_sets]))
    slices = [move_all(moments, np) for (moments,) in runner.stream(requests, pace)]
    return [Pilot.of(slices[at : at + n_slices], n_sets) for at in range(0, len(slices), n_slices)]


def _two_valued(training: TrainingSet) -> Shares:
    response, rows = training.response, training.units.rows
    if rows is not None:
        response = response[move(rows, namespace(response))]
    low, high = response.min(axis=0), response.max(axis=0)
    only_ends = ((response == low) | (response == high)).all(axis=0)
    return Shares(to_host(low), to_host((high - low) * only_ends))
