// Nodes of more rows than a warp has lanes. A block takes one from its queue and grows it depth
// first, passing on each descendant that is small enough for a later queue.

// The smaller child is grown first, so fewer than log2(rows) nodes wait.
constexpr int STACK_DEPTH = 32;

// As in scikit-learn, drawing goes on past max_features while every column has been constant.
// Only the first thread touches `dealt`.
INLINE i64 block_best_split(
    const Table& table, const Batch& batch, const Task& task, const Deck& deck, int bundle_width,
    int histogram_words, int& dealt
) {
    Search search;
    for (int start = 0;;) {
        const int stop = max(start + 1, min(start + bundle_width, table.max_features));
        const Bundle bundle{start, stop, histogram_words};
        search_bundle(table, batch, task, deck, bundle, search, [&](int output) {
            fill_histograms(table, batch, task, deck, bundle, output);
        });
        start = stop;
        if (start < table.max_features) continue;
        if (search.varies || start == table.n_columns) break;
        if (threadIdx.x == 0) deck.deal(task.key, start, dealt = start + 1);
        __syncthreads();
    }
    return block_reduce(search.best, Greatest());
}

// A task of no rows means that the work is done.
INLINE Task next_task(const Batch& batch, Queue& queue, const Task* stack, int& waiting) {
    if (waiting) return stack[--waiting];
    const int ticket = atomicAdd(&queue.taken, 1);
    return ticket < queue.count ? batch.tasks[queue.first_task + ticket] : Task{};
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1)
grow_branches(Table table, Batch batch, int tier, int bundle_width, int histogram_words) {
    __shared__ Task stack[STACK_DEPTH], current;
    __shared__ Routed routed;
    __shared__ Test test;
    __shared__ Deck deck;
    // Only the leader uses these, so they should cost no thread a register.
    __shared__ int waiting, dealt;
    __shared__ i64 winner;
    Queue& queue = batch.queues[tier];
    const bool leader = threadIdx.x == 0;
    clear_histograms(bundle_width * histogram_words);
    if (leader) {
        waiting = 0;
        deck = Deck{batch.decks + times(blockIdx.x, table.n_columns), 1, table.n_columns};
    }

    while (true) {
        if (leader) {
            current = next_task(batch, queue, stack, waiting);
            routed = none_routed();
            if (current.size) deck.deal(current.key, 0, dealt = table.max_features);
        }
        __syncthreads();  // The task and its columns are known.
        const Task& task = current;
        if (!task.size) return;

        i64 rank = NO_SPLIT;
        if (rules_allow_split(table, task) &&
            block_differs(table, batch, task, batch.rows_of(task)[0]))
            rank = block_best_split(table, batch, task, deck, bundle_width, histogram_words, dealt);
        if (leader) winner = rank;
        if (rank == NO_SPLIT) {
            // After its last barrier, only the leader reads.
            block_write_leaf(table, batch, task, [&](int channel) {
                return block_sum(batch.channel_of(task, channel), task.size);
            });
        } else {
            Split split(table, deck, rank);
            partition(table, batch, task, Span{0, task.size}, split, routed);
            atomicMin(&routed.first_right, split.first_right);
            atomicMax(&routed.highest, split.highest);
            __syncthreads();  // Every row has been routed.
            if (leader) test = settled_test(table, task, deck, winner, routed);
            if (batch.n_points) {
                __syncthreads();  // The test is known.
                carry_riders(table, batch, task, Span{0, batch.load_of(task).size}, test, routed);
                __syncthreads();  // Every rider has been carried.
            }
            if (leader)
                branch(table, batch, task, test, routed, [&](const Task& child) {
                    if (child.size > queue.floor) stack[waiting++] = child;
                    else enqueue(batch, child);
                });
        }
        if (leader) deck.restore(task.key, dealt);
    }
}
