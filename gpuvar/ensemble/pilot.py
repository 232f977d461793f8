"""Calibrating the pooled variance on pilot trees, which are scored at anchors and dropped.

Anchors must look like new observations. A training row does, to trees that never saw it, but at
k = n/2 every group sees every row. So pilot groups are drawn with a tenth of the rows held out.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move_all, ratio, to_host
from gpuvar.ensemble.plan import ANCHORS, PILOTS, Plan
from gpuvar.ensemble.statistics import PointSummaries, Predictions
from gpuvar.execution.protocol import Job, Request, Runner, RunSettings
from gpuvar.sampling.design import Design, shuffle
from gpuvar.sampling.generator import U, substream
from gpuvar.variance.calibration import Calibration, Pilot, common_ratio, jackknife_error
from gpuvar.variance.estimate import Proportions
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
FEWEST_LEAF_ROWS = 2.0
LARGE_TABLE = 50_000
SIZING_HELD_OUT_SHARE = 5
MOST_SIZING_ANCHORS = 40_000
SIZING_CELLS = 400_000
"""Groups times anchors. The correlation's error is about one over the root of this, at M = 2."""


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
    runner: Runner, plan: Plan, settings: RunSettings, for_sizing: bool = False
) -> Calibration:
    """A pilot `for_sizing` must stay cheap beside a small forest. Anchors cost far less than trees,
    and on a large table they are nearly independent, so it takes more of those instead."""
    matched, settings = matched_design(plan), settings._replace(may_shrink=False)
    n, groups = matched.n_units, pilot_groups(matched)
    held_out = min(max(1, n // HELD_OUT_SHARE), MOST_ANCHORS)
    if for_sizing and n >= LARGE_TABLE:
        held_out = min(n // SIZING_HELD_OUT_SHARE, MOST_SIZING_ANCHORS)
        groups = min(groups, SIZING_CELLS // held_out)
    found = _calibrate(runner, plan, settings, groups, held_out)
    if relative_error(matched, found) > SECOND_TRY_ERROR and is_cheap(matched, groups):
        found = _calibrate(runner, plan, settings, SECOND_TRY_SIZE * groups, held_out)
    return found._replace(leaf_rows=_leaf_rows(runner.job, plan.forest))


def _leaf_rows(job: Job, design: Design) -> float | None:
    """What the rules allow. With clusters it counts those, since their rows may be near-copies."""
    if not job.engine.can.grows_trees:
        return None
    size = job.rules.rows_per_leaf(job.rows_per_tree(design) / (1 + job.rules.honest))
    return max(size * design.k / job.rows_per_tree(design), FEWEST_LEAF_ROWS)


def _calibrate(
    runner: Runner, plan: Plan, settings: RunSettings, groups: int, held_out: int
) -> Calibration:
    matched, job = matched_design(plan), runner.job
    n, n_outputs = matched.n_units, job.n_outputs
    zeros, ones = np.zeros(n_outputs), np.ones(n_outputs)
    shares = _two_valued(job.outcomes()) if job.averages_outcome else Proportions(zeros, zeros)
    most = matched.k / n
    if n < 3:
        return Calibration(most * ones, zeros, ones, most / (1 - most) * ones, *shares, zeros)

    pool = n - held_out
    k = min(matched.k, pool // 2)
    sizes = [(k, min(matched.group_size, pool // k))]
    if plan.companion is not None:
        sizes += [(max(1, k // 2), pool // max(1, k // 2)), (plan.forest.k * pool // n, 1)]
    usable = [size for size in sizes if _accepts(runner, plan, size[0])]
    if sizes[0] not in usable:
        return _without_pilot(plan, shares)
    if usable != sizes:
        # The line from n/4 cannot be drawn, so the one from zero is, which is the steepest.
        sizes = [sizes[0], sizes[0], sizes[2]]
    pilots = _run_pilots(runner, plan, settings, groups, held_out, sizes)

    # The correlation is at most k/n, and it is its share of that bound that carries over.
    correlation = pilots[0].correlation() * most / (k / pool)
    growth = np.ones_like(correlation)
    if plan.companion is not None and sizes[1] == sizes[0] and k > 1:
        growth *= plan.forest.k / matched.k
    elif plan.companion is not None and k > 1:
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
    # An estimand may let the pilot measure one quantity that stands for all its outputs.
    measured = (each * ones for each in (pooled, np.sqrt(noise), growth[0], spread_ratio))
    return Calibration._make([*measured, *shares, mean_balance, None, 0.0])


def _accepts(runner: Runner, plan: Plan, k: int) -> bool:
    """A bagged estimator may need more rows than a pilot gives it, as nearest neighbours do."""
    return k >= plan.forest.k or refusal(runner, plan, k) is None


def refusal(runner: Runner, plan: Plan, k: int) -> Exception | None:
    """What goes wrong, if anything, with a member that has only k units."""
    if runner.job.engine.can.grows_trees:
        return None
    one_member = Design(plan.forest.n_units, k, 1, 1, plan.seed(PILOTS))
    at_one_row = PointSummaries(Predictions(runner.job.training.features_at(np.arange(1))))
    try:
        runner.stream([Request(one_member, [at_one_row])], RunSettings(1, verbose=False))
    except (ValueError, IndexError, ArithmeticError) as error:
        return error
    return None


def _without_pilot(plan: Plan, shares: Proportions) -> Calibration:
    """All that is known then: the correlation is somewhere from 0 to k/n."""
    matched, ones = matched_design(plan), np.ones(len(shares.low))
    most, growth = matched.k / matched.n_units, plan.forest.k / matched.k
    own_share = plan.forest.k / matched.n_units
    spread_ratio = own_share / (1 - own_share)
    mean, error = most / 2 * ones, most / np.sqrt(12) * ones
    return Calibration(mean, error, growth * ones, spread_ratio * ones, *shares, 0 * ones)


def _run_pilots(
    runner: Runner,
    plan: Plan,
    settings: RunSettings,
    groups: int,
    held_out: int,
    sizes: list[tuple[int, int]],
) -> list[Pilot]:
    """One pilot for each (k, group size), all on the same anchors."""
    n, training = plan.forest.n_units, runner.job.training
    wanted_sets = min(-(-ENOUGH_ANCHORS // held_out), n // held_out, HELD_OUT_SHARE)
    n_sets = max(1, min(wanted_sets, groups // FEWEST_GROUPS_PER_SET))
    n_slices = n_sets * min(-(-SLICES // n_sets), groups // n_sets)
    unit_sets = shuffle(np.array([plan.seed(ANCHORS)], U), n_sets * held_out, n).reshape(n_sets, -1)
    rows, offsets = training.units.expand(unit_sets)
    n_anchors = min(int(np.diff(offsets).min()), max(held_out, MOST_ANCHORS))
    statistics = []
    for members in np.split(rows, offsets[1:-1]):
        chosen = members[np.arange(n_anchors) * len(members) // n_anchors]
        statistics.append([PointSummaries(Predictions(training.features_at(chosen)))])
    unseen = [tuple(units) for units in unit_sets.tolist()]

    requests: list[Request] = []
    for k, size in sizes:
        for at in range(n_slices):
            seed = substream(plan.seed(PILOTS), len(requests))
            design = Design(n, k, size, groups // n_slices, seed, held_out=unseen[at % n_sets])
            requests.append(Request(design, statistics[at % n_sets]))
    slices = [move_all(summary, np) for (summary,) in runner.stream(requests, settings)]
    return [_pilot(slices[at : at + n_slices], n_sets) for at in range(0, len(slices), n_slices)]


def _pilot(slices: Sequence[Any], n_sets: int) -> Pilot:
    """A tree's influence is on the estimate from all the slices that share its anchors."""
    wholes = [reduce(type(slices[0]).merge, slices[at::n_sets]) for at in range(n_sets)]
    return Pilot.of([each.moments(wholes[at % n_sets]) for at, each in enumerate(slices)], n_sets)


def _two_valued(response: Array) -> Proportions:
    low, high = response.min(axis=0), response.max(axis=0)
    only_ends = ((response == low) | (response == high)).all(axis=0)
    return Proportions(to_host(low), to_host((high - low) * only_ends))
