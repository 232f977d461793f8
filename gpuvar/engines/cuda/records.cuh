// What Python hands to the kernels. The structs passed by value mirror records.py, field for field.

using u8 = unsigned char;
using u32 = unsigned int;
using i64 = long long;
using u64 = unsigned long long;

#define INLINE __device__ __forceinline__

// Of two counts. Were they signed, 64-bit copies of the table's sizes would hold registers.
INLINE i64 times(u32 a, u32 b) { return (u64)a * b; }

struct Column {
    int missing_code, has_missing;
    int first_level, n_levels;  // Its stretch of a tree's ranks. Empty for a number.
};

// The binned training set and the rules. A channel is an output, or the weight after them.
struct Table {
    const u8* codes;
    const double* response;
    const double* weights;
    const Column* columns;
    const double* lower;
    const double* upper;
    const double* centres;
    int n_columns, stride, n_outputs, n_channels, n_levels;
    int max_features, min_split, min_leaf, max_depth;

    INLINE bool weighted() const { return n_channels > n_outputs; }
    // The value that stands for a training row's bin: its level, its centre, or NaN.
    INLINE double centre_of(int row, int column) const {
        return centres[column * CODES + codes[times(row, stride) + column]];
    }
};

// A node that waits to be grown.
struct Task {
    u64 key;
    int tree, depth;
    int start, size;  // Its stretch of the ledger.
    int slot;         // Where it is written.
    int spare;        // The first of the 2 * (size - 1) slots kept for its descendants.
};
static_assert(sizeof(Task) == TASK_BYTES, "Python allocates the queues");

// The waiting nodes that have more than `floor` rows and fit no earlier queue.
struct Queue {
    int floor, first_task, count, taken;
};

// How one output of one tree maps to fixed point.
struct Scale {
    double low, span, importance, unit;
};
static_assert(sizeof(Scale) == SCALE_BYTES, "Python allocates the scales");

// A node's stretch of the riders.
struct Load {
    int start, size;
};

struct Batch {
    const int* offsets;
    const u64* keys;
    // The ledger has two halves. A node is partitioned into the same stretch of the other half.
    int* rows;
    i64* channels;
    Scale* scales;
    u8* ranks;
    Queue* queues;
    Task* tasks;
    int* decks;
    // Two slots a row. `child` is 0 in an unused slot and LEAF in a leaf.
    int* split;
    int* child;
    double* value;
    double* leaf_values;
    // Where only the paths of points are grown: see partition.cuh. Riders have two halves as well.
    const double* points;
    int* riders;
    Load* loads;
    int n_trees, n_rows, n_points, n_riders, honest;

    INLINE int* rows_of(const Task& task) const {
        return rows + times(task.depth & 1, n_rows) + task.start;
    }
    INLINE i64* channel_of(const Task& task, int channel) const {
        return channels + times(2 * channel + (task.depth & 1), n_rows) + task.start;
    }
    INLINE int* riders_at(int depth) const { return riders + times(depth & 1, n_riders); }
    // Twigs carry no riders, and other waiting nodes start more than LANES rows apart.
    INLINE Load& load_of(const Task& task) const { return loads[task.start / LANES]; }
};
