// The split search of a block: all its threads fill the histograms of a bundle of columns, then
// each warp scans one. Counts and sums are zero between uses.

extern __shared__ u64 histogram_memory[];

// A bundle is the draws from `start` to `stop`, and `words` is the room that each one takes.
struct Bundle {
    int start, stop, words;
};

// Planes of one column: counts, sums, weights if any, and running squares for several outputs.
struct Histogram {
    u32* counts;
    WideSums sums, weights;
    double* squares;

    INLINE Histogram(const Table& table, const Bundle& bundle, int draw)
        : counts((u32*)histogram_memory + (draw - bundle.start) * bundle.words),
          sums{counts + PLANE_WORDS},
          weights{counts + 3 * PLANE_WORDS},
          squares((double*)(counts + (table.weighted() ? 5 : 3) * PLANE_WORDS)) {}
};

INLINE void clear_histograms(int n_words) {
    for (int i = threadIdx.x; i < n_words; i += blockDim.x) ((u32*)histogram_memory)[i] = 0;
}

// Padded, so that lanes which each walk eight consecutive bins use different banks.
INLINE int cell_of(int bin) { return bin + bin / LANES; }

// Neighbouring threads take different columns of one row. Their reads then share a sector, and
// their atomics go to different histograms. `order` gives the column of each draw.
template <class Order>
INLINE void fill_histograms(
    const Table& table, const Batch& batch, const Task& task, const Order& order,
    const Bundle& bundle, int output
) {
    constexpr int IN_FLIGHT = 4;
    const int width = bundle.stop - bundle.start, step = blockDim.x / width;
    if ((int)threadIdx.x >= step * width) return;
    const int draw = bundle.start + threadIdx.x % width;
    const Histogram histogram(table, bundle, draw);
    const Codes codes(table, batch, task.tree, order.column(draw));
    const int* rows = batch.rows_of(task);
    const i64* values = batch.channel_of(task, output);

    for (int first = threadIdx.x / width; first < task.size; first += IN_FLIGHT * step) {
        int code[IN_FLIGHT];
        i64 value[IN_FLIGHT];
#pragma unroll
        for (int j = 0; j < IN_FLIGHT; ++j) {
            const int i = min(first + j * step, task.size - 1);
            code[j] = codes.of(rows[i]);
            value[j] = values[i];
        }
#pragma unroll
        for (int j = 0; j < IN_FLIGHT; ++j) {
            const int i = first + j * step, cell = cell_of(code[j]);
            if (i >= task.size) break;
            histogram.sums.add(cell, value[j]);
            if (output) continue;
            atomicAdd(histogram.counts + cell, 1u);
            if (table.weighted())
                histogram.weights.add(cell, batch.channel_of(task, table.n_outputs)[i]);
        }
    }
}

// The rows of some bins: how many, their weight, and their sum in one output.
struct Tally {
    int count = 0;
    i64 weight = 0, sum = 0;

    INLINE void add(const Table& table, const Histogram& histogram, int cell) {
        count += histogram.counts[cell];
        sum += histogram.sums.at(cell);
        if (table.weighted()) weight += histogram.weights.at(cell);
    }
    INLINE i64 mass(const Table& table) const { return table.weighted() ? weight : count; }
};

struct Search {
    i64 best = NO_SPLIT;
    bool varies = false;
};

// One warp folds one output of one column into `search`, and empties what it has used up.
// Only occupied bins are candidates: an empty one repeats a partition and loses the tie to it.
INLINE void scan_histogram(
    const Table& table, const Scale& scale, int size, const Column& column,
    const Histogram& histogram, int draw, int output, Search& search
) {
    const int n_codes = column.missing_code + column.has_missing;
    const int per_lane = (n_codes + LANES - 1) / LANES, first = lane_number() * per_lane;
    const bool last_output = output == table.n_outputs - 1;
    u32 occupied = 0;
    Tally before, all;
    for (int bin = first; bin < min(first + per_lane, n_codes); ++bin) {
        if (!histogram.counts[cell_of(bin)]) continue;
        occupied |= 1u << (bin - first);
        before.add(table, histogram, cell_of(bin));
    }
    before.count = sum_before_lane(before.count, all.count);
    before.sum = sum_before_lane(before.sum, all.sum);
    if (table.weighted()) before.weight = sum_before_lane(before.weight, all.weight);

    const int missing_cell = cell_of(column.missing_code);
    const bool any_missing = column.has_missing && histogram.counts[missing_cell];
    for (int missing_left = 0; missing_left <= any_missing; ++missing_left) {
        Tally left = before;
        if (missing_left) left.add(table, histogram, missing_cell);
        for (u32 rest = occupied; rest; rest &= rest - 1) {
            const int bin = first + __ffs(rest) - 1, cell = cell_of(bin);
            left.add(table, histogram, cell);
            search.varies |= left.count < size;
            if (!leaves_fit(table, left.count, size)) continue;
            const Sides sides(left.mass(table), all.mass(table));
            double squares = sides.square(table, scale, left.sum, all.sum);
            const int running = missing_left * PLANE_WORDS + cell;
            if (output) squares += histogram.squares[running];
            if (last_output)
                search.best = Greatest()(search.best, sides.rank(squares, draw, missing_left, bin));
            else histogram.squares[running] = squares;
        }
    }
    __syncwarp();  // Every lane has read the missing bin.
    for (u32 rest = occupied; rest; rest &= rest - 1) {
        const int cell = cell_of(first + __ffs(rest) - 1);
        histogram.sums.clear(cell);
        if (!last_output) continue;
        histogram.counts[cell] = 0;
        if (table.weighted()) histogram.weights.clear(cell);
    }
}

// Afterwards every thread knows `search.varies`, and its own share of `search.best`.
// `fill` puts one output into the bundle's histograms.
template <class Fill>
INLINE void search_bundle(
    const Table& table, const Batch& batch, const Task& task, const Deck& deck,
    const Bundle& bundle, Search& search, Fill fill
) {
    for (int output = 0; output < table.n_outputs; ++output) {
        fill(output);
        __syncthreads();  // The histograms are full.
        for (int draw = bundle.start + warp_number(); draw < bundle.stop; draw += warp_count())
            scan_histogram(
                table, scale_of(table, batch, task.tree, output), task.size,
                table.columns[deck.column(draw)], Histogram(table, bundle, draw), draw, output,
                search
            );
        search.varies = __syncthreads_or(search.varies);
    }
}
