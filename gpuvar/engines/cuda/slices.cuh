// Sharing the rows of a large node between blocks.

// Items `first` to `stop` of a node's stretch.
struct Span {
    int first, stop;
};

// Block b works for node owners[b], whose blocks are firsts[node] to firsts[node + 1].
struct Slices {
    const int* owners;
    const int* firsts;

    INLINE int owner() const { return owners[blockIdx.x]; }
    INLINE Span siblings() const { return Span{firsts[owner()], firsts[owner() + 1]}; }
    INLINE int count() const { return siblings().stop - siblings().first; }
    INLINE int place() const { return blockIdx.x - siblings().first; }

    // This block's even share of so many items, if the first `n_blocks` divide them.
    INLINE Span share(i64 size, int n_blocks) const {
        return Span{(int)(place() * size / n_blocks), (int)((place() + 1) * size / n_blocks)};
    }
    INLINE Span share(int size) const { return share(size, count()); }
    // This block's share of a node's rows, as if it were a node.
    INLINE Task part_of(Task task, int n_blocks) const {
        const Span own = share(task.size, n_blocks);
        task.start += own.first;
        task.size = own.stop - own.first;
        return task;
    }
    INLINE Task part_of(const Task& task) const { return part_of(task, count()); }
};

// Blocks pool their sums in global memory, where a 64-bit atomic is native.
INLINE void add_to_total(i64* total, i64 value) {
    if (value) atomicAdd((u64*)total, (u64)value);
}
