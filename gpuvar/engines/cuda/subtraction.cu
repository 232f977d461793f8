// A trunk's larger child gets its histograms as its parent's less its sibling's. They are integers,
// so this is exact. Children draw their own columns, so every column's is kept.

struct Children {
    Task smaller, larger;
};

INLINE Children children_of(const Trunk& trunk) {
    const int n_left = trunk.routed.rows[0];
    const bool left_is_larger = 2 * n_left > trunk.task.size;
    return Children{
        child_of(trunk.task, n_left, left_is_larger), child_of(trunk.task, n_left, !left_is_larger)
    };
}

INLINE bool is_trunk(const Batch& batch, const Task& task) {
    return task.size > batch.queues[0].floor;
}

INLINE bool hands_down(const Batch& batch, const Trunk& trunk) {
    return trunk.rank != NO_SPLIT && is_trunk(batch, children_of(trunk).larger);
}

// One block a slice of the parent. Each that works must flush every histogram, so only as many
// work as the child has slices.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) tally_smaller_children(
    Table table, Batch batch, Round round, Slices slices, int bundle_width, int histogram_words
) {
    const Trunk& trunk = round.trunks[slices.owner()];
    if (!hands_down(batch, trunk)) return;
    const Task child = children_of(trunk).smaller;
    const int n_blocks = (times(slices.count(), child.size) - 1) / trunk.task.size + 1;
    if (slices.place() >= n_blocks) return;
    tally_slice(
        table, batch, slices.part_of(child, n_blocks), TableOrder(), Span{0, table.n_columns},
        bundle_width, histogram_words,
        round.totals + times(slices.owner(), table.n_columns) * totals_size(table)
    );
}

// One thread a sum. A child may take its parent's place, so the thread reads before it writes.
extern "C" __global__ void subtract_histograms(Table table, Batch batch, Round round) {
    const i64 per_trunk = times(table.n_columns, totals_size(table));
    for (i64 cell = grid_thread(); cell < round.n_trunks * per_trunk; cell += grid_threads()) {
        const Trunk& trunk = round.trunks[cell / per_trunk];
        if (!hands_down(batch, trunk)) continue;
        const Children children = children_of(trunk);
        const i64 at = cell % per_trunk, taken = round.totals[cell];
        const i64 rest = round.kept_for(table, batch, trunk.task)[at] - taken;
        round.kept_for(table, batch, children.larger)[at] = rest;
        if (is_trunk(batch, children.smaller))
            round.kept_for(table, batch, children.smaller)[at] = taken;
    }
}
