// What is the same for nodes of every size: ranking a split, and writing the outcome.
// Each floating-point expression keeps the CPU engine's order, and none may be fused.

INLINE const u8* ranks_of(const Table& table, const u8* ranks, int tree, int column) {
    return ranks + times(tree, table.n_levels) + table.columns[column].first_level;
}

// One column as one tree sees it: categories are replaced by the tree's ranks.
struct Codes {
    const u8* cells;
    const u8* ranks;
    int stride, n_levels;

    INLINE Codes(const Table& table, const Batch& batch, int tree, int column)
        : cells(table.codes + column),
          ranks(ranks_of(table, batch.ranks, tree, column)),
          stride(table.stride),
          n_levels(table.columns[column].n_levels) {}

    INLINE int of(int row) const {
        const int code = __ldg(cells + times(row, stride));
        return code < n_levels ? __ldg(ranks + code) : code;
    }
};

INLINE bool rules_allow_split(const Table& table, const Task& task) {
    return task.size >= table.min_split && task.depth < table.max_depth;
}

INLINE bool leaves_fit(const Table& table, int n_left, int size) {
    return n_left >= table.min_leaf && size - n_left >= table.min_leaf;
}

INLINE bool responses_differ(const Table& table, int row, int other) {
    const double* first = table.response + times(row, table.n_outputs);
    const double* second = table.response + times(other, table.n_outputs);
    for (int output = 0; output < table.n_outputs; ++output)
        if (first[output] != second[output]) return true;
    return false;
}

// Every thread of the block learns whether any of a node's rows has another response than `row`.
INLINE bool block_differs(const Table& table, const Batch& batch, const Task& task, int row) {
    const int* rows = batch.rows_of(task);
    // One warp nearly always settles it, and each row costs a sector.
    bool differs = (int)threadIdx.x < min(task.size, LANES) &&
                   responses_differ(table, rows[threadIdx.x], row);
    if (__syncthreads_or(differs)) return true;
    for (int i = LANES + threadIdx.x; i < task.size && !differs; i += blockDim.x)
        differs = responses_differ(table, rows[i], row);
    return __syncthreads_or(differs);
}

INLINE Scale& scale_of(const Table& table, const Batch& batch, int tree, int output) {
    return batch.scales[times(tree, table.n_outputs) + output];
}

// The weights on the two sides of a candidate split.
struct Sides {
    double left, right;

    INLINE Sides(i64 left_weight, i64 weight) : left(left_weight), right(weight - left_weight) {}

    INLINE double square(const Table& table, const Scale& scale, i64 left_sum, i64 sum) const {
        double contrast = (double)left_sum * right - (double)(sum - left_sum) * left;
        if (table.n_outputs > 1) contrast *= scale.importance;
        return contrast * contrast;
    }
    INLINE i64 rank(double squares, int draw, bool missing_left, int last_left) const {
        const int choice = (draw << DRAW_SHIFT) + missing_left * MISSING_LEFT + last_left;
        return (__double_as_longlong(squares / (left * right)) & GAIN_MASK) |
               (TOP_PRIORITY - choice);
    }
};

// The split that a winning rank stands for, and what partitioning by it finds out.
struct Split {
    int column, last_left, missing_code;
    bool missing_left;
    int first_right = MOST_BINS, highest = 0;

    INLINE Split(const Table& table, const Deck& deck, i64 rank) {
        const int choice = TOP_PRIORITY - (int)(rank & TOP_PRIORITY);
        column = deck.column(choice >> DRAW_SHIFT);
        last_left = choice % MISSING_LEFT;
        missing_left = choice & MISSING_LEFT;
        missing_code = table.columns[column].missing_code;
    }
    // True if the code goes left.
    INLINE bool route(int code) {
        const bool left = code <= last_left || (missing_left && code == missing_code);
        if (!left) first_right = min(first_right, code);
        highest = max(highest, code);
        return left;
    }
};

// A split as the flat format holds it.
struct Test {
    int flags;
    double threshold;

    INLINE int column() const { return flags >> COLUMN_SHIFT; }
    // `ranks` are the tree's, of the levels of this column.
    INLINE bool sends_right(double x, const u8* ranks) const {
        bool missing = x != x;
        if (flags & IS_CATEGORICAL && !missing) {
            const int rank = ranks[(int)x];
            missing = rank == ABSENT_LEVEL;
            x = rank;
        }
        return missing ? (flags & MISSING_GOES_RIGHT) != 0 : x > threshold;
    }
};

INLINE Test test_of(const Table& table, const Task& task, const Split& split, int n_left) {
    double threshold = ALL_VALUES_GO_LEFT;
    if (split.first_right != split.missing_code) {
        const double lower = table.upper[split.column * MOST_BINS + split.last_left];
        const double upper = table.lower[split.column * MOST_BINS + split.first_right];
        const double midway = lower / 2 + upper / 2;
        threshold = lower <= midway && midway < upper ? midway : lower;
    }
    // Where no row was missing, missing values will follow the larger child.
    const bool missing_right =
        split.highest == split.missing_code ? !split.missing_left : 2 * n_left <= task.size;
    const bool categorical = table.columns[split.column].n_levels;
    const int flags = MISSING_GOES_RIGHT * missing_right | IS_CATEGORICAL * categorical;
    return Test{split.column << COLUMN_SHIFT | IS_SPLIT | flags, threshold};
}

INLINE void write_split(const Batch& batch, const Task& task, Test test) {
    batch.split[task.slot] = test.flags;
    batch.child[task.slot] = task.spare;
    batch.value[task.slot] = test.threshold;
}

// With several outputs, a leaf's values are filed under its first row until trees are packed.
INLINE void write_leaf(
    const Table& table, const Batch& batch, const Task& task, int output, i64 sum, i64 weight
) {
    const Scale& scale = scale_of(table, batch, task.tree, output);
    const double share = Least()((double)sum / ((double)weight * scale.unit), 1.0);
    const double prediction = scale.low + scale.span * share;
    const bool several = table.n_outputs > 1;
    if (several) batch.leaf_values[times(task.start, table.n_outputs) + output] = prediction;
    batch.split[task.slot] = 0;
    batch.child[task.slot] = LEAF;
    batch.value[task.slot] = several ? task.start : prediction;
}

// Every thread of the block calls this, and with it `total`, which sums a channel over the node.
template <class Total>
INLINE void block_write_leaf(
    const Table& table, const Batch& batch, const Task& task, Total total
) {
    const i64 weight = table.weighted() ? total(table.n_outputs) : task.size;
    for (int output = 0; output < table.n_outputs; ++output) {
        const i64 sum = total(output);
        if (threadIdx.x == 0) write_leaf(table, batch, task, output, sum, weight);
    }
}

// Slots follow from row counts alone, so no race can change how nodes are numbered.
INLINE Task child_of(const Task& task, int n_left, bool right) {
    Task child = task;
    child.key = derive(task.key, right ? RIGHT_PATH : LEFT_PATH);
    child.depth += 1;
    child.start += right ? n_left : 0;
    child.size = right ? task.size - n_left : n_left;
    child.slot = task.spare + right;
    child.spare += right ? 2 * n_left : 2;
    return child;
}

INLINE void enqueue(const Batch& batch, const Task& task) {
    Queue* queue = batch.queues;
    while (task.size <= queue->floor) ++queue;
    batch.tasks[queue->first_task + atomicAdd(&queue->count, 1)] = task;
}
