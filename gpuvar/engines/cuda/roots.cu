// Starting the trees of a batch. Only here are responses turned into numbers that steer a split.

INLINE Task root_of(const Batch& batch, int tree) {
    const int start = batch.offsets[tree], size = batch.offsets[tree + 1] - start;
    return Task{batch.keys[tree], tree, 0, start, size, 2 * start, 2 * start + 1};
}

INLINE void fix_weights(const Table& table, const Batch& batch, const Task& root, double unit) {
    const int* rows = batch.rows_of(root);
    i64* fixed = batch.channel_of(root, table.n_outputs);
    double heaviest = 0;
    for (int i = threadIdx.x; i < root.size; i += blockDim.x)
        heaviest = Greatest()(heaviest, table.weights[rows[i]]);
    heaviest = block_reduce(heaviest, Greatest());
    for (int i = threadIdx.x; i < root.size; i += blockDim.x)
        fixed[i] = Greatest()((i64)(table.weights[rows[i]] / heaviest * unit + 0.5), 1ll);
}

INLINE Scale fix_output(
    const Table& table, const Batch& batch, const Task& root, int output, double unit
) {
    const int* rows = batch.rows_of(root);
    const double* response = table.response + output;
    i64* fixed = batch.channel_of(root, output);
    double low = response[(i64)rows[0] * table.n_outputs], high = low;
    for (int i = threadIdx.x; i < root.size; i += blockDim.x) {
        const double y = response[(i64)rows[i] * table.n_outputs];
        fixed[i] = __double_as_longlong(y);  // Parked, so that it is gathered only once.
        low = Least()(low, y);
        high = Greatest()(high, y);
    }
    low = block_reduce(low, Least());
    const double span = block_reduce(high, Greatest()) - low;
    for (int i = threadIdx.x; i < root.size; i += blockDim.x) {
        const double share = span > 0 ? (__longlong_as_double(fixed[i]) - low) / span : 0.0;
        const double whole = table.weighted() ? batch.channel_of(root, table.n_outputs)[i] : unit;
        fixed[i] = (i64)(share * whole + 0.5);
    }
    return Scale{low, span, 0.0, table.weighted() ? 1.0 : unit};
}

// One block a tree: rescale its responses to integers, and queue its root.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) plant(Table table, Batch batch) {
    const Task root = root_of(batch, blockIdx.x);
    int bits = RESPONSE_BITS;
    while ((i64)root.size >> (SUM_BITS - bits)) --bits;
    const double unit = (i64)(OFF_GRID * (double)(1ll << bits));
    if (table.weighted()) fix_weights(table, batch, root, unit);

    double widest = 0;
    for (int output = 0; output < table.n_outputs; ++output) {
        const Scale scale = fix_output(table, batch, root, output, unit);
        widest = Greatest()(widest, scale.span);
        if (threadIdx.x == 0) scale_of(table, batch, root.tree, output) = scale;
    }
    if (threadIdx.x) return;
    for (int output = 0; output < table.n_outputs; ++output) {
        Scale& scale = scale_of(table, batch, root.tree, output);
        scale.importance = widest > 0 ? scale.span / widest : 0.0;
    }
    enqueue(batch, root);
}

// Sum a channel by level, or count rows if there is none.
INLINE void sum_by_level(
    const Table& table, const Batch& batch, const Task& root, int column, const i64* values,
    WideSums sums
) {
    for (int level = threadIdx.x; level < MOST_BINS; level += blockDim.x) sums.clear(level);
    __syncthreads();
    const int* rows = batch.rows_of(root);
    for (int i = threadIdx.x; i < root.size; i += blockDim.x)
        sums.add(table.codes[(i64)rows[i] * table.stride + column], values ? values[i] : 1);
    __syncthreads();
}

// The sum of squares between levels. One thread adds them, because their order matters.
INLINE i64 spread_between(WideSums sums, WideSums weights, int n_levels, double importance) {
    i64 total = 0, weight = 0;
    for (int level = 0; level < n_levels; ++level) {
        total += sums.at(level);
        weight += weights.at(level);
    }
    const double mean = (double)total / (double)weight;
    double squares = 0;
    for (int level = 0; level < n_levels; ++level) {
        const double mass = weights.at(level);
        if (mass == 0) continue;
        const double gap = ((double)sums.at(level) / mass - mean) * importance;
        squares += gap * gap * mass;
    }
    return __double_as_longlong(squares) & GAIN_MASK;
}

// One block for each tree and categorical column: order the levels by their mean response, in
// the output that tells them apart best.
extern "C" __global__ void __launch_bounds__(MOST_THREADS)
rank_levels(Table table, Batch batch, const int* categorical) {
    constexpr i64 UNSEEN = 0x7FFFFFFFFFFFFFFFll;
    __shared__ u32 sum_words[2 * PLANE_WORDS], weight_words[2 * PLANE_WORDS];
    __shared__ i64 means[MOST_BINS];
    const WideSums sums{sum_words}, weights{weight_words};
    const Task root = root_of(batch, blockIdx.x % batch.n_trees);
    const int column = categorical[blockIdx.x / batch.n_trees];
    const int n_levels = table.columns[column].n_levels;

    const i64* row_weights = table.weighted() ? batch.channel_of(root, table.n_outputs) : nullptr;
    sum_by_level(table, batch, root, column, row_weights, weights);
    i64 best = -1;
    for (int output = 0; output < table.n_outputs; ++output) {
        sum_by_level(table, batch, root, column, batch.channel_of(root, output), sums);
        i64 spread = best;
        if (threadIdx.x == 0) {
            const double importance = scale_of(table, batch, root.tree, output).importance;
            spread = table.n_outputs > 1 ? spread_between(sums, weights, n_levels, importance) : 0;
        }
        if (!__syncthreads_or(spread > best)) continue;
        best = spread;
        // A thread reads only the sums that it will itself clear for the next output.
        for (int level = threadIdx.x; level < n_levels; level += blockDim.x) {
            const double mass = weights.at(level), sum = sums.at(level);
            means[level] = mass ? (__double_as_longlong(sum / mass) & GAIN_MASK) | level : UNSEEN;
        }
    }
    __syncthreads();

    u8* ranks = batch.ranks + (i64)root.tree * table.n_levels + table.columns[column].first_level;
    for (int level = threadIdx.x; level < n_levels; level += blockDim.x) {
        int rank = 0;
        for (int other = 0; other < n_levels; ++other) rank += means[other] < means[level];
        ranks[level] = means[level] == UNSEEN ? ABSENT_LEVEL : rank;
    }
}
