// Starting the trees of a batch. Only here are responses turned into numbers that steer a split.

INLINE Task root_of(const Batch& batch, int tree) {
    const int start = batch.offsets[tree], size = batch.offsets[tree + 1] - start;
    return Task{batch.keys[tree], tree, 0, start, size, 2 * start, 2 * start + 1};
}

struct Range {
    double low, high;
};

// One block a slice: the range of each channel in its rows.
extern "C" __global__ void __launch_bounds__(MOST_THREADS)
measure(Table table, Batch batch, Slices slices, Range* ranges) {
    const Task part = slices.part_of(root_of(batch, slices.owner()));
    const int* rows = batch.rows_of(part);
    for (int channel = 0; channel < table.n_channels; ++channel) {
        const bool weight = channel == table.n_outputs;
        const double* values = weight ? table.weights : table.response + channel;
        const i64 spacing = weight ? 1 : table.n_outputs;
        i64* parked = batch.channel_of(part, channel);  // So that each is gathered only once.
        double low = values[rows[0] * spacing], high = low;
        for (int i = threadIdx.x; i < part.size; i += blockDim.x) {
            const double value = values[rows[i] * spacing];
            parked[i] = __double_as_longlong(value);
            low = Least()(low, value);
            high = Greatest()(high, value);
        }
        const Range range{block_reduce(low, Least()), block_reduce(high, Greatest())};
        if (threadIdx.x == 0) ranges[(i64)blockIdx.x * table.n_channels + channel] = range;
    }
}

INLINE Range range_in_tree(const Table& table, Span blocks, const Range* ranges, int channel) {
    Range all = ranges[(i64)blocks.first * table.n_channels + channel];
    if (blocks.stop == blocks.first + 1) return all;
    for (int block = blocks.first + threadIdx.x; block < blocks.stop; block += blockDim.x) {
        const Range own = ranges[(i64)block * table.n_channels + channel];
        all = Range{Least()(all.low, own.low), Greatest()(all.high, own.high)};
    }
    return Range{block_reduce(all.low, Least()), block_reduce(all.high, Greatest())};
}

// One block a slice: rescale its responses to integers. A tree's first block also queues its root.
extern "C" __global__ void __launch_bounds__(MOST_THREADS)
plant(Table table, Batch batch, Slices slices, const Range* ranges) {
    const Task root = root_of(batch, slices.owner()), part = slices.part_of(root);
    const Span blocks = slices.siblings();
    const bool leader = threadIdx.x == 0 && (int)blockIdx.x == blocks.first;
    int bits = RESPONSE_BITS;
    while ((i64)root.size >> (SUM_BITS - bits)) --bits;
    const double unit = (i64)(OFF_GRID * (double)(1ll << bits));
    i64* weights = table.weighted() ? batch.channel_of(part, table.n_outputs) : nullptr;
    if (weights) {
        const double heaviest = range_in_tree(table, blocks, ranges, table.n_outputs).high;
        for (int i = threadIdx.x; i < part.size; i += blockDim.x) {
            const double share = __longlong_as_double(weights[i]) / heaviest;
            weights[i] = Greatest()((i64)(share * unit + 0.5), 1ll);
        }
    }

    double widest = 0;
    for (int output = 0; output < table.n_outputs; ++output) {
        const Range range = range_in_tree(table, blocks, ranges, output);
        const double low = range.low, span = range.high - low;
        i64* fixed = batch.channel_of(part, output);
        for (int i = threadIdx.x; i < part.size; i += blockDim.x) {
            const double share = span > 0 ? (__longlong_as_double(fixed[i]) - low) / span : 0.0;
            fixed[i] = (i64)(share * (weights ? (double)weights[i] : unit) + 0.5);
        }
        widest = Greatest()(widest, span);
        if (leader)
            scale_of(table, batch, root.tree, output) = Scale{low, span, 0.0, weights ? 1.0 : unit};
    }
    if (!leader) return;
    for (int output = 0; output < table.n_outputs; ++output) {
        Scale& scale = scale_of(table, batch, root.tree, output);
        scale.importance = widest > 0 ? scale.span / widest : 0.0;
    }
    enqueue(batch, root);
}

// One block a slice: seat its share of the tree's riders, the points first. See partition.cuh.
extern "C" __global__ void __launch_bounds__(MOST_THREADS)
seat_riders(Batch batch, Slices slices, const int* fillers, const int* filler_offsets) {
    const Task root = root_of(batch, slices.owner());
    const int first_filler = filler_offsets[root.tree];
    const int n_fillers = filler_offsets[root.tree + 1] - first_filler;
    const Load load{root.tree * batch.n_points + first_filler, batch.n_points + n_fillers};
    const Span own = slices.share(load.size);
    for (int i = own.first + threadIdx.x; i < own.stop; i += blockDim.x)
        batch.riders[load.start + i] =
            i < batch.n_points ? ~i : fillers[first_filler + i - batch.n_points];
    const bool leader = threadIdx.x == 0 && (int)blockIdx.x == slices.siblings().first;
    if (leader && root.size > LANES) batch.load_of(root) = load;
}

// Sum a channel by level. The one after the outputs is the weight, or else the count of rows.
INLINE void sum_by_level(
    const Table& table, const Batch& batch, const Task& task, int column, int channel, WideSums sums
) {
    for (int level = threadIdx.x; level < MOST_BINS; level += blockDim.x) sums.clear(level);
    __syncthreads();
    const int* rows = batch.rows_of(task);
    const i64* values = channel < table.n_channels ? batch.channel_of(task, channel) : nullptr;
    for (int i = threadIdx.x; i < task.size; i += blockDim.x)
        sums.add(table.codes[(i64)rows[i] * table.stride + column], values ? values[i] : 1);
    __syncthreads();
}

// Where the sums by level of a large tree begin, in an array of (trees, outputs + 1, levels).
INLINE i64 first_level_total(const Table& table, int tree, int column, int channel) {
    const i64 line = (i64)tree * (table.n_outputs + 1) + channel;
    return line * table.n_levels + table.columns[column].first_level;
}

// One block a slice of a large tree: add its rows to the sums by level.
extern "C" __global__ void __launch_bounds__(MOST_THREADS)
tally_levels(Table table, Batch batch, Slices slices, i64* totals) {
    __shared__ u32 words[2 * PLANE_WORDS];
    const WideSums sums{words};
    const Task part = slices.part_of(root_of(batch, slices.owner()));
    for (int column = 0; column < table.n_columns; ++column) {
        const int n_levels = table.columns[column].n_levels;
        for (int channel = 0; n_levels && channel <= table.n_outputs; ++channel) {
            sum_by_level(table, batch, part, column, channel, sums);
            i64* own = totals + first_level_total(table, part.tree, column, channel);
            // A thread reads only the sums that it will itself clear next.
            for (int level = threadIdx.x; level < n_levels; level += blockDim.x)
                add_to_total(own + level, sums.at(level));
        }
    }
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
        const double deviation = ((double)sums.at(level) / mass - mean) * importance;
        squares += deviation * deviation * mass;
    }
    return __double_as_longlong(squares) & GAIN_MASK;
}

// One block for each tree and categorical column: order the levels by their mean response, in
// the output that tells them apart best. Without `totals`, the block sums the rows itself.
extern "C" __global__ void __launch_bounds__(MOST_THREADS)
rank_levels(Table table, Batch batch, const int* categorical, const i64* totals) {
    constexpr i64 UNSEEN = 0x7FFFFFFFFFFFFFFFll;
    __shared__ u32 sum_words[2 * PLANE_WORDS], weight_words[2 * PLANE_WORDS];
    __shared__ i64 means[MOST_BINS];
    const WideSums sums{sum_words}, weights{weight_words};
    const Task root = root_of(batch, blockIdx.x % batch.n_trees);
    const int column = categorical[blockIdx.x / batch.n_trees];
    const int n_levels = table.columns[column].n_levels;

    const auto gather = [&](int channel, WideSums into) {
        if (!totals) return sum_by_level(table, batch, root, column, channel, into);
        const i64* own = totals + first_level_total(table, root.tree, column, channel);
        for (int level = threadIdx.x; level < n_levels; level += blockDim.x)
            into.set(level, own[level]);
        __syncthreads();
    };

    gather(table.n_outputs, weights);
    i64 best = -1;
    for (int output = 0; output < table.n_outputs; ++output) {
        gather(output, sums);
        i64 spread = best;
        if (threadIdx.x == 0) {
            const double importance = scale_of(table, batch, root.tree, output).importance;
            spread = table.n_outputs > 1 ? spread_between(sums, weights, n_levels, importance) : 0;
        }
        if (!__syncthreads_or(spread > best)) continue;
        best = spread;
        // A thread reads only the sums that it will itself replace for the next output.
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
