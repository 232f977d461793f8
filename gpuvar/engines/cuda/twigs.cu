// Subtrees of no more rows than a warp has lanes. Each lane keeps one row from start to finish,
// and a node is a mask of lanes. All the nodes of a level are searched at once, with no
// histogram, no atomic and no row moved: a lane's candidate is "codes up to mine go left".

// Columns whose codes are fetched together, so that their reads overlap.
constexpr int STAGED = 8;

// What the lanes of one warp show each other.
struct Board {
    i64 best[LANES];
    u8 codes[STAGED][LANES];
};

// A lane's view: its row, and the node that the row is now in.
struct Twig {
    const i64* channels;  // Of lane 0.
    i64 channel_spacing;
    int row;
    u32 members;
    Task node;

    INLINE const i64* channel(int number) const { return channels + number * channel_spacing; }
    INLINE int leader() const { return __ffs(members) - 1; }
};

INLINE int pop_lane(u32& lanes) {
    const int lane = LANES - 1 - __clz(lanes);
    lanes ^= 1u << lane;
    return lane;
}

struct Cut {
    int n_left = 0, lowest = MOST_BINS, highest = 0;
    i64 left = 0, total = 0;
};

// Codes up to `last_left` go left, and so does `also_left`.
INLINE Cut cut(const Twig& twig, const u8* codes, int channel, int last_left, int also_left) {
    const i64* values = twig.channel(channel);
    Cut found;
    for (u32 rest = twig.members; rest;) {
        const int lane = pop_lane(rest), code = codes[lane];
        const i64 value = __ldg(values + lane);
        const bool left = code <= last_left || code == also_left;
        found.n_left += left;
        found.left += left ? value : 0;
        found.total += value;
        found.lowest = min(found.lowest, code);
        found.highest = max(found.highest, code);
    }
    return found;
}

INLINE void try_column(
    const Table& table, const Batch& batch, const Twig& twig, const u8* codes, int draw,
    int missing_code, Search& search
) {
    const int own = codes[lane_number()], size = twig.node.size;
    bool any_missing = false;
    for (int missing_left = 0; missing_left <= any_missing; ++missing_left) {
        const int also_left = missing_left ? missing_code : MOST_BINS;
        const Cut first = cut(twig, codes, table.weighted() ? table.n_outputs : 0, own, also_left);
        search.varies |= first.lowest != first.highest;
        any_missing = first.highest == missing_code;
        if (!leaves_fit(table, first.n_left, size)) continue;
        const Sides sides(
            table.weighted() ? first.left : first.n_left, table.weighted() ? first.total : size
        );
        double squares = 0;
        for (int output = 0; output < table.n_outputs; ++output) {
            const Cut sums =
                output || table.weighted() ? cut(twig, codes, output, own, also_left) : first;
            const Scale& scale = scale_of(table, batch, twig.node.tree, output);
            squares += sides.square(table, scale, sums.left, sums.total);
        }
        search.best = Greatest()(search.best, sides.rank(squares, draw, missing_left, own));
    }
}

// The winning rank of each lane's node. The whole warp calls this, growing or not.
INLINE i64 warp_best_split(
    const Table& table, const Batch& batch, const Twig& twig, const Deck& deck, bool growing,
    Board& board, int& dealt
) {
    const int lane = lane_number();
    Search search;
    bool drawing = growing;
    int start = 0;
    do {
        const int limit = start < table.max_features ? table.max_features : table.n_columns;
        const int stop = min(start + STAGED, limit);
        if (drawing) dealt = stop;
        if (drawing && lane == twig.leader()) deck.deal(twig.node.key, start, stop);
        __syncwarp();  // The columns are dealt.
        for (int draw = start; drawing && draw < stop; ++draw)
            board.codes[draw - start][lane] =
                Codes(table, batch, twig.node.tree, deck.column(draw)).of(twig.row);
        __syncwarp();  // The codes are on the board.
        for (int draw = start; drawing && draw < stop; ++draw) {
            const int missing_code = table.columns[deck.column(draw)].missing_code;
            try_column(table, batch, twig, board.codes[draw - start], draw, missing_code, search);
            drawing = draw + 1 < (search.varies ? table.max_features : table.n_columns);
        }
        start = stop;
    } while (__ballot_sync(ALL_LANES, drawing));

    board.best[lane] = search.best;
    __syncwarp();  // Every candidate is on the board.
    for (u32 rest = growing ? twig.members : 0; rest;)
        search.best = Greatest()(search.best, board.best[pop_lane(rest)]);
    return search.best;
}

// Take the lanes of each growing node one level down. False for a lane that has reached its leaf.
INLINE bool descend(
    const Table& table, const Batch& batch, Twig& twig, int* decks, bool growing, Board& board
) {
    const int lane = lane_number(), leader = twig.leader();
    const Deck deck{decks + leader, LANES, table.n_columns};
    int dealt = 0;
    const i64 rank = warp_best_split(table, batch, twig, deck, growing, board, dealt);
    growing = rank != NO_SPLIT;
    // A lane with no split decodes a placeholder, so that it reaches the same barrier.
    Split split(table, deck, growing ? rank : TOP_PRIORITY);
    if (growing)
        board.codes[0][lane] = Codes(table, batch, twig.node.tree, split.column).of(twig.row);
    __syncwarp();  // The winning column's codes are on the board.
    if (lane == leader) deck.restore(twig.node.key, dealt);
    if (!growing) return false;

    u32 lefts = 0;
    for (u32 rest = twig.members; rest;) {
        const int other = pop_lane(rest);
        lefts |= (u32)split.route(board.codes[0][other]) << other;
    }
    if (lane == leader)
        write_split(batch, twig.node, test_of(table, twig.node, split, __popc(lefts)));
    const bool right = !(lefts >> lane & 1);
    twig.node = child_of(twig.node, __popc(lefts), right);
    twig.members = right ? twig.members ^ lefts : lefts;
    return true;
}

INLINE i64 member_sum(const Twig& twig, int channel) {
    i64 sum = 0;
    for (u32 rest = twig.members; rest;) sum += __ldg(twig.channel(channel) + pop_lane(rest));
    return sum;
}

INLINE void grow_twig(
    const Table& table, const Batch& batch, const Task& task, int* decks, Board& board
) {
    const int lane = lane_number();
    const bool inside = lane < task.size;
    Twig twig{
        batch.channel_of(task, 0), 2ll * batch.n_rows, batch.rows_of(task)[inside ? lane : 0],
        inside ? ALL_LANES >> (LANES - task.size) : 1u << lane, task
    };
    for (bool growing = inside;;) {
        growing = growing && rules_allow_split(table, twig.node);
        const int leading_row = __shfl_sync(ALL_LANES, twig.row, twig.leader());
        const u32 impure =
            __ballot_sync(ALL_LANES, growing && responses_differ(table, twig.row, leading_row));
        if (!impure) break;
        growing = descend(table, batch, twig, decks, impure & twig.members, board);
    }
    if (!inside || lane != twig.leader()) return;
    const i64 weight = table.weighted() ? member_sum(twig, table.n_outputs) : twig.node.size;
    for (int output = 0; output < table.n_outputs; ++output)
        write_leaf(table, batch, twig.node, output, member_sum(twig, output), weight);
}

// Asking for six resident blocks allows 80 registers. Left alone, the compiler takes 72 and spills.
extern "C" __global__ void __launch_bounds__(TWIG_THREADS, 6)
grow_twigs(Table table, Batch batch, int tier) {
    __shared__ Board boards[TWIG_THREADS / LANES];
    const Queue queue = batch.queues[tier];
    const int warp = grid_thread() / LANES, n_warps = grid_threads() / LANES;
    int* decks = batch.decks + (i64)warp * LANES * table.n_columns;
    for (int at = warp; at < queue.count; at += n_warps)
        grow_twig(table, batch, batch.tasks[queue.first_task + at], decks, boards[warp_number()]);
}
