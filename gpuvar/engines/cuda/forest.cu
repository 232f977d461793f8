// Writing and reading the flat format of trees/format.py.

struct Trees {
    const i64* offsets;
    int* split;
    int* child;
    double* value;
    double* leaf_values;
    const u8* ranks;
};

// A full binary tree has (nodes + 1) / 2 leaves.
INLINE i64 first_leaf(const Trees& trees, i64 tree) { return (trees.offsets[tree] + tree) / 2; }

INLINE int tree_of_row(const int* offsets, int n_trees, int position) {
    int low = 0, high = n_trees;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (offsets[middle] <= position) low = middle;
        else high = middle;
    }
    return low;
}

// The position of a leaf in the node arrays. `goes_right` applies a Test.
template <class GoesRight>
INLINE i64 find_leaf(const Trees& trees, i64 tree, GoesRight goes_right) {
    const i64 root = trees.offsets[tree];
    i64 node = root;
    for (int flags; (flags = trees.split[node]);)
        node = root + trees.child[node] + goes_right(Test{flags, trees.value[node]});
    return node;
}

// Move the used slots together. The two counts run up to each slot and include it.
extern "C" __global__ void pack(
    Batch batch, const int* nodes_so_far, const int* leaves_so_far, int n_outputs, Trees out
) {
    for (i64 slot = grid_thread(); slot < 2ll * batch.n_rows; slot += grid_threads()) {
        const int child = batch.child[slot];
        if (!child) continue;
        const int tree = tree_of_row(batch.offsets, batch.n_trees, slot / 2);
        const int node = nodes_so_far[slot] - 1;
        double value = batch.value[slot];
        if (child == LEAF && n_outputs > 1) {
            const i64 leaf = leaves_so_far[slot] - 1;
            const double* filed = batch.leaf_values + (i64)value * n_outputs;
            for (int output = 0; output < n_outputs; ++output)
                out.leaf_values[leaf * n_outputs + output] = filed[output];
            value = leaf - first_leaf(out, tree);
        }
        out.split[node] = batch.split[slot];
        out.child[node] = (child == LEAF ? node : nodes_so_far[child] - 1) - out.offsets[tree];
        out.value[node] = value;
    }
}

// One thread for each tree and point. A warp shares its tree, and writes side by side.
extern "C" __global__ void score(
    Trees trees, i64 n_trees, const i64* level_offsets, int n_outputs, const double* points,
    i64 n_points, int n_columns, double* out
) {
    for (i64 cell = grid_thread(); cell < n_trees * n_points; cell += grid_threads()) {
        const i64 tree = cell / n_points;
        const double* point = points + cell % n_points * n_columns;
        const u8* ranks = trees.ranks + tree * level_offsets[n_columns];
        const i64 node = find_leaf(trees, tree, [&](Test test) {
            const bool ranked = test.flags & IS_CATEGORICAL;
            const u8* own = ranked ? ranks + level_offsets[test.column()] : nullptr;
            return test.sends_right(point[test.column()], own);
        });
        const double* found = trees.value + node;
        if (n_outputs > 1)
            found = trees.leaf_values + (first_leaf(trees, tree) + (i64)*found) * n_outputs;
        for (int output = 0; output < n_outputs; ++output)
            out[cell * n_outputs + output] = found[output];
    }
}

// One thread for each row of each subsample: the leaf of its bins' centres in its own tree.
extern "C" __global__ void locate(
    Table table, Trees trees, int n_trees, const int* offsets, const int* rows, i64* nodes
) {
    for (i64 at = grid_thread(); at < offsets[n_trees]; at += grid_threads()) {
        const int tree = tree_of_row(offsets, n_trees, at), row = rows[at];
        nodes[at] = find_leaf(trees, tree, [&](Test test) {
            const u8* ranks = ranks_of(table, trees.ranks, tree, test.column());
            return test.sends_right(table.centre_of(row, test.column()), ranks);
        });
    }
}
