// Nodes so large that many blocks share each. Blocks cannot wait for one another, so each step is
// a launch, and the host takes a round of nodes through them: see trunks.py.

struct Trunk {
    Task task;
    i64 rank;
    Routed routed;
    int differs;  // Two of its rows have different responses.
    int settled;  // `rank` is final.
};
static_assert(sizeof(Trunk) == TRUNK_BYTES, "Python allocates the trunks");

// The sums of one column in global memory: for each channel one a bin, and then the counts.
INLINE int totals_size(const Table& table) { return (table.n_channels + 1) * MOST_BINS; }

struct Round {
    Trunk* trunks;
    int* decks;
    i64* totals;  // By trunk and draw. With `kept`, by trunk and column, of its smaller child.
    i64* kept;    // By waiting trunk and column, or null: see subtraction.cu.
    int* n_unsettled;
    int n_trunks;
    int first_draw;  // The search covers up to max_features draws from this one.

    INLINE Deck deck_of(const Table& table, int trunk) const {
        return Deck{decks + (i64)trunk * table.n_columns, 1, table.n_columns};
    }
    INLINE int stop_draw(const Table& table) const {
        return min(first_draw + table.max_features, table.n_columns);
    }
    // Trunks that wait start more than the floor of their queue apart.
    INLINE i64* kept_for(const Table& table, const Batch& batch, const Task& task) const {
        const int place = task.start / batch.queues[0].floor;
        return kept + times(place, table.n_columns) * totals_size(table);
    }
    INLINE i64* totals_of(const Table& table, const Batch& batch, int trunk, int draw) const {
        const i64 histogram = times(trunk, table.max_features) + draw - first_draw;
        if (!kept) return totals + histogram * totals_size(table);
        const int column = deck_of(table, trunk).column(draw);
        return kept_for(table, batch, trunks[trunk].task) + times(column, totals_size(table));
    }
};

// One thread a trunk: take it from the top of the first queue, which keeps `n_left` others.
extern "C" __global__ void open_trunks(Table table, Batch batch, Round round, int n_left) {
    if (grid_thread() == 0) batch.queues[0].count = n_left;
    for (int at = grid_thread(); at < round.n_trunks; at += grid_threads()) {
        const Task task = batch.tasks[n_left + at];
        round.trunks[at] = Trunk{task, NO_SPLIT, none_routed(), 0, 0};
        round.deck_of(table, at).deal(task.key, 0, table.max_features);
    }
}

// Add a block's histograms to those from `first` on, and empty them.
INLINE void flush_histograms(const Table& table, i64* first, const Bundle& bundle, int output) {
    for (int i = threadIdx.x; i < (bundle.stop - bundle.start) * MOST_BINS; i += blockDim.x) {
        const int bin = i % MOST_BINS, cell = cell_of(bin);
        const Histogram histogram(table, bundle, bundle.start + i / MOST_BINS);
        i64* totals = first + times(i / MOST_BINS, totals_size(table)) + bin;
        add_to_total(totals + output * MOST_BINS, histogram.sums.at(cell));
        histogram.sums.clear(cell);
        if (output) continue;
        add_to_total(totals + table.n_channels * MOST_BINS, histogram.counts[cell]);
        histogram.counts[cell] = 0;
        if (!table.weighted()) continue;
        add_to_total(totals + table.n_outputs * MOST_BINS, histogram.weights.at(cell));
        histogram.weights.clear(cell);
    }
}

// Every column in turn, so that a pass over a wide table reads few sectors of each row.
struct TableOrder {
    INLINE int column(int draw) const { return draw; }
};

// Add the rows of `part` to `totals`, which begins with the first of `draws`.
template <class Order>
INLINE void tally_slice(
    const Table& table, const Batch& batch, const Task& part, const Order& order, Span draws,
    int bundle_width, int histogram_words, i64* totals
) {
    clear_histograms(bundle_width * histogram_words);
    __syncthreads();
    for (int start = draws.first; start < draws.stop; start += bundle_width) {
        const Bundle bundle{start, min(start + bundle_width, draws.stop), histogram_words};
        for (int output = 0; output < table.n_outputs; ++output) {
            fill_histograms(table, batch, part, order, bundle, output);
            __syncthreads();  // The slice has been counted.
            flush_histograms(table, totals, bundle, output);
            __syncthreads();
        }
        totals += times(bundle_width, totals_size(table));
    }
}

// One block a slice: add its rows to the histograms of its trunk, unless that has them already.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) tally_trunks(
    Table table, Batch batch, Round round, Slices slices, int bundle_width, int histogram_words
) {
    const int number = slices.owner();
    Trunk& trunk = round.trunks[number];
    if (trunk.settled) return;
    const Task part = slices.part_of(trunk.task);
    const bool differs = block_differs(table, batch, part, batch.rows_of(trunk.task)[0]);
    if (differs && threadIdx.x == 0) atomicMax(&trunk.differs, 1);

    const auto tally = [&](const auto& order, Span draws, i64* totals) {
        tally_slice(table, batch, part, order, draws, bundle_width, histogram_words, totals);
    };
    if (!round.kept) {
        // A leaf needs only the sums, which any one column gives.
        const int stop = rules_allow_split(table, trunk.task) ? round.stop_draw(table) : 1;
        i64* totals = round.totals_of(table, batch, number, round.first_draw);
        tally(round.deck_of(table, number), Span{round.first_draw, stop}, totals);
    } else if (!part.depth && !round.first_draw)
        tally(TableOrder(), Span{0, table.n_columns}, round.kept_for(table, batch, trunk.task));
}

INLINE void load_histograms(
    const Table& table, const Batch& batch, const Round& round, int trunk, const Bundle& bundle,
    int output
) {
    for (int i = threadIdx.x; i < (bundle.stop - bundle.start) * MOST_BINS; i += blockDim.x) {
        const int draw = bundle.start + i / MOST_BINS, bin = i % MOST_BINS, cell = cell_of(bin);
        const Histogram histogram(table, bundle, draw);
        const i64* totals = round.totals_of(table, batch, trunk, draw) + bin;
        histogram.sums.set(cell, totals[output * MOST_BINS]);
        histogram.counts[cell] = totals[table.n_channels * MOST_BINS];
        if (table.weighted()) histogram.weights.set(cell, totals[table.n_outputs * MOST_BINS]);
    }
}

// One block a trunk: find its split, make it a leaf, or deal it more columns if all were constant.
extern "C" __global__ void __launch_bounds__(MOST_THREADS)
choose_trunks(Table table, Batch batch, Round round, int bundle_width, int histogram_words) {
    const int number = blockIdx.x, stop = round.stop_draw(table);
    Trunk& trunk = round.trunks[number];
    if (trunk.settled) return;
    const Task& task = trunk.task;
    const Deck deck = round.deck_of(table, number);
    const bool may_split = rules_allow_split(table, task) && trunk.differs;

    // Past max_features, only the first column that varies counts.
    const int width = round.first_draw ? 1 : bundle_width;
    Search search;
    for (int start = round.first_draw; may_split && start < stop; start += width) {
        const Bundle bundle{start, min(start + width, stop), histogram_words};
        search_bundle(table, batch, task, deck, bundle, search, [&](int output) {
            load_histograms(table, batch, round, number, bundle, output);
        });
        if (round.first_draw && search.varies) break;
    }
    const i64 rank = block_reduce(search.best, Greatest());
    const bool settled = !may_split || search.varies || stop == table.n_columns;
    if (settled && rank == NO_SPLIT)
        block_write_leaf(table, batch, task, [&](int channel) {
            const i64* totals = round.totals_of(table, batch, number, round.first_draw);
            return block_sum(totals + channel * MOST_BINS, MOST_BINS);
        });
    if (threadIdx.x) return;
    trunk.rank = rank;
    trunk.settled = settled;
    if (settled) return;
    deck.deal(task.key, stop, min(stop + table.max_features, table.n_columns));
    atomicAdd(round.n_unsettled, 1);
}

// One block a slice: partition its rows.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1)
route_trunks(Table table, Batch batch, Round round, Slices slices) {
    Trunk& trunk = round.trunks[slices.owner()];
    if (trunk.rank == NO_SPLIT) return;
    const Task task = trunk.task;
    Split split(table, round.deck_of(table, slices.owner()), trunk.rank);
    partition(table, batch, task, slices.share(task.size), split, trunk.routed);
    const int first_right = block_reduce(split.first_right, Least());
    const int highest = block_reduce(split.highest, Greatest());
    if (threadIdx.x) return;
    atomicMin(&trunk.routed.first_right, first_right);
    atomicMax(&trunk.routed.highest, highest);
}

INLINE Test test_of_trunk(const Table& table, const Round& round, int number) {
    const Trunk& trunk = round.trunks[number];
    return settled_test(table, trunk.task, round.deck_of(table, number), trunk.rank, trunk.routed);
}

// One block a slice: partition its share of the riders.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1)
carry_trunks(Table table, Batch batch, Round round, Slices slices) {
    Trunk& trunk = round.trunks[slices.owner()];
    if (trunk.rank == NO_SPLIT) return;
    const Task task = trunk.task;
    const Test test = test_of_trunk(table, round, slices.owner());
    carry_riders(table, batch, task, slices.share(batch.load_of(task).size), test, trunk.routed);
}

// One thread a trunk: write its split, and queue its children.
extern "C" __global__ void close_trunks(Table table, Batch batch, Round round) {
    for (int at = grid_thread(); at < round.n_trunks; at += grid_threads()) {
        const Trunk& trunk = round.trunks[at];
        if (trunk.rank == NO_SPLIT) continue;
        const auto queue = [&](const Task& child) { enqueue(batch, child); };
        branch(table, batch, trunk.task, test_of_trunk(table, round, at), trunk.routed, queue);
    }
}
