// Sending a split node's rows to its children, and with them the riders of a tree that grows only
// along the paths of query points. A rider is a row that will fill a leaf, or ~(a point's number).

// What the threads that partition a node learn together. Pairs are left, then right.
struct Routed {
    int rows[2];
    int first_right, highest;
    int riders[2], points[2];
};

INLINE Routed none_routed() { return Routed{{0, 0}, MOST_BINS, 0, {0, 0}, {0, 0}}; }

// Left items fill the other half of a ledger from the front, and right items from the back.
// Warps race for places. That is harmless, because no result depends on the order of items.
// The whole warp calls this, and its first `n_inside` lanes have items.
INLINE int take_place(int* sent, int size, int n_inside, bool left) {
    const int lane = lane_number();
    const u32 lefts = __ballot_sync(ALL_LANES, left);
    const int n_left = __popc(lefts), lefts_before = __popc(lefts & ((1u << lane) - 1));
    int taken = 0;
    if (lane < 2) taken = atomicAdd(sent + lane, lane ? n_inside - n_left : n_left);
    taken = __shfl_sync(ALL_LANES, taken, !left);
    return left ? taken + lefts_before : size - 1 - taken - lane + lefts_before;
}

// Each thread's `split` learns from the rows that it routes.
INLINE void partition(
    const Table& table, const Batch& batch, const Task& task, Span span, Split& split,
    Routed& routed
) {
    const Codes codes(table, batch, task.tree, split.column);
    const Task target = child_of(task, task.size, false);
    for (int i = span.first + threadIdx.x; i - lane_number() < span.stop; i += blockDim.x) {
        const bool inside = i < span.stop;
        const int row = inside ? batch.rows_of(task)[i] : 0;
        const int n_inside = min(LANES, span.stop - (i - lane_number()));
        const int place =
            take_place(routed.rows, task.size, n_inside, inside && split.route(codes.of(row)));
        if (!inside) continue;
        batch.rows_of(target)[place] = row;
        for (int channel = 0; channel < table.n_channels; ++channel)
            batch.channel_of(target, channel)[place] = batch.channel_of(task, channel)[i];
    }
}

// Once every row has been routed.
INLINE Test settled_test(
    const Table& table, const Task& task, const Deck& deck, i64 rank, const Routed& routed
) {
    Split split(table, deck, rank);
    split.first_right = routed.first_right;
    split.highest = routed.highest;
    return test_of(table, task, split, routed.rows[0]);
}

INLINE void carry_riders(
    const Table& table, const Batch& batch, const Task& task, Span span, Test test, Routed& routed
) {
    const Load load = batch.load_of(task);
    const int* riders = batch.riders_at(task.depth) + load.start;
    for (int i = span.first + threadIdx.x; i - lane_number() < span.stop; i += blockDim.x) {
        const bool inside = i < span.stop;
        const int rider = inside ? riders[i] : 0;
        bool left = false;
        if (inside) {
            const int column = test.column();
            const double x = rider < 0 ? batch.points[times(~rider, table.n_columns) + column]
                                       : table.centre_of(rider, column);
            left = !test.sends_right(x, ranks_of(table, batch.ranks, task.tree, column));
        }
        const int n_inside = min(LANES, span.stop - (i - lane_number()));
        const int place = take_place(routed.riders, load.size, n_inside, left);
        if (inside) batch.riders_at(task.depth + 1)[load.start + place] = rider;
        if (rider < 0) atomicAdd(routed.points + !left, 1);
    }
}

// Hands a child its share of its parent's `load`. If no point is in it, the child becomes a leaf
// whose values nobody will read.
INLINE bool is_reached(
    const Table& table, const Batch& batch, const Task& child, bool right, Load load,
    const Routed& routed
) {
    int n_points = routed.points[right];
    // A split that sends no filling row to one side will be pruned, and its points take the other.
    if (batch.honest && routed.riders[!right] == routed.points[!right])
        n_points += routed.points[!right];
    else if (batch.honest && routed.riders[right] == n_points) n_points = 0;
    else load = Load{load.start + right * routed.riders[0], routed.riders[right]};

    if (!n_points)
        for (int output = 0; output < table.n_outputs; ++output)
            write_leaf(table, batch, child, output, 0, 1);
    else if (child.size > LANES) batch.load_of(child) = load;
    return n_points;
}

// One thread writes the split, and passes the children that are to grow to `grow`, larger first.
template <class Grow>
INLINE void branch(
    const Table& table, const Batch& batch, const Task& task, Test test, const Routed& routed,
    Grow grow
) {
    write_split(batch, task, test);
    const Load load = batch.n_points ? batch.load_of(task) : Load{};
    for (int smaller = 0; smaller < 2; ++smaller) {
        const bool right = (2 * routed.rows[0] > task.size) == smaller;
        const Task child = child_of(task, routed.rows[0], right);
        if (!batch.n_points || is_reached(table, batch, child, right, load, routed)) grow(child);
    }
}
