// Nodes of more rows than a warp has lanes. A block takes one from its queue and grows it depth
// first, passing on each descendant that is small enough for a later queue.

// The smaller child is grown first, so fewer than log2(rows) nodes wait.
constexpr int STACK_DEPTH = 32;

// What the threads of a block learn together while they partition a node.
struct Routed {
    int sent[2];  // To the left, and to the right.
    int first_right, highest;
};

INLINE bool block_is_pure(const Table& table, const Batch& batch, const Task& task) {
    const int* rows = batch.rows_of(task);
    bool differs = false;
    for (int i = threadIdx.x; i < task.size && !differs; i += blockDim.x)
        differs = responses_differ(table, rows[i], rows[0]);
    return !__syncthreads_or(differs);
}

// As in scikit-learn, drawing goes on past max_features while every column has been constant.
INLINE i64 block_best_split(
    const Table& table, const Batch& batch, const Task& task, const Deck& deck, int bundle_width,
    int histogram_words, int& dealt
) {
    Search search;
    for (int start = 0; start < dealt;) {
        const Bundle bundle{start, min(start + bundle_width, dealt), histogram_words};
        search_bundle(table, batch, task, deck, bundle, search);
        start = bundle.stop;
        if (start == dealt && !search.varies && dealt < table.n_columns) {
            if (threadIdx.x == 0) deck.deal(task.key, dealt, dealt + 1);
            ++dealt;
            __syncthreads();
        }
    }
    return block_reduce(search.best, Greatest());
}

INLINE i64 block_sum(const Batch& batch, const Task& task, int channel) {
    const i64* values = batch.channel_of(task, channel);
    i64 sum = 0;
    for (int i = threadIdx.x; i < task.size; i += blockDim.x) sum += values[i];
    return block_reduce(sum, Sum());
}

INLINE void block_write_leaf(const Table& table, const Batch& batch, const Task& task) {
    const i64 weight = table.weighted() ? block_sum(batch, task, table.n_outputs) : task.size;
    for (int output = 0; output < table.n_outputs; ++output) {
        const i64 sum = block_sum(batch, task, output);
        if (threadIdx.x == 0) write_leaf(table, batch, task, output, sum, weight);
    }
}

// Left rows fill the other half of the ledger from the front, and right rows from the back.
// Warps race for places. That is harmless, because no result depends on the order of rows.
INLINE void partition(
    const Table& table, const Batch& batch, const Task& task, Split& split, Routed& routed
) {
    const Codes codes(table, batch, task.tree, split.column);
    const Task target = child_of(task, task.size, false);
    const int lane = lane_number();
    for (int i = threadIdx.x; i - lane < task.size; i += blockDim.x) {
        const bool inside = i < task.size;
        const int row = inside ? batch.rows_of(task)[i] : 0;
        const bool left = inside && split.route(codes.of(row));
        const u32 lefts = __ballot_sync(ALL_LANES, left);
        const int n_left = __popc(lefts), n_inside = min(LANES, task.size - (i - lane));
        int taken = 0;
        if (lane < 2) taken = atomicAdd(routed.sent + lane, lane ? n_inside - n_left : n_left);
        taken = __shfl_sync(ALL_LANES, taken, !left);
        if (!inside) continue;
        const int lefts_before = __popc(lefts & ((1u << lane) - 1));
        const int place = left ? taken + lefts_before : task.size - 1 - taken - lane + lefts_before;
        batch.rows_of(target)[place] = row;
        for (int channel = 0; channel < table.n_channels; ++channel)
            batch.channel_of(target, channel)[place] = batch.channel_of(task, channel)[i];
    }
    atomicMin(&routed.first_right, split.first_right);
    atomicMax(&routed.highest, split.highest);
}

// A task of no rows means that the work is done.
INLINE Task next_task(const Batch& batch, Queue& queue, const Task* stack, int& waiting) {
    if (waiting) return stack[--waiting];
    const int ticket = atomicAdd(&queue.taken, 1);
    return ticket < queue.count ? batch.tasks[queue.first_task + ticket] : Task{};
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 2)
grow_branches(Table table, Batch batch, int tier, int bundle_width, int histogram_words) {
    __shared__ Task stack[STACK_DEPTH], current;
    __shared__ Routed routed;
    __shared__ int waiting;  // Only the leader uses it, so it should cost no thread a register.
    Queue& queue = batch.queues[tier];
    const Deck deck{batch.decks + (i64)blockIdx.x * table.n_columns, 1, table.n_columns};
    const bool leader = threadIdx.x == 0;
    for (int i = threadIdx.x; i < bundle_width * histogram_words; i += blockDim.x)
        ((u32*)histogram_memory)[i] = 0;
    if (leader) waiting = 0;

    while (true) {
        if (leader) {
            current = next_task(batch, queue, stack, waiting);
            routed = Routed{{0, 0}, MOST_BINS, 0};
            if (current.size) deck.deal(current.key, 0, table.max_features);
        }
        __syncthreads();  // The task and its columns are known.
        const Task& task = current;
        if (!task.size) return;

        int dealt = table.max_features;
        i64 rank = NO_SPLIT;
        if (rules_allow_split(table, task) && !block_is_pure(table, batch, task))
            rank = block_best_split(table, batch, task, deck, bundle_width, histogram_words, dealt);
        if (rank == NO_SPLIT) {
            block_write_leaf(table, batch, task);  // After its last barrier, only the leader reads.
        } else {
            Split split(table, deck, rank);
            partition(table, batch, task, split, routed);
            __syncthreads();  // Every row has been routed.
            if (leader) {
                const int n_left = routed.sent[0];
                split.first_right = routed.first_right;
                split.highest = routed.highest;
                write_split(table, batch, task, split, n_left);
                for (int smaller = 0; smaller < 2; ++smaller) {
                    const Task child = child_of(task, n_left, (2 * n_left > task.size) == smaller);
                    if (child.size > queue.floor) stack[waiting++] = child;
                    else enqueue(batch, child);
                }
            }
        }
        if (leader) deck.restore(task.key, dealt);
    }
}
