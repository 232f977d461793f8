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

    // This block's even share of so many items.
    INLINE Span share(int size) const {
        const Span blocks = siblings();
        const i64 place = blockIdx.x - blocks.first, count = blocks.stop - blocks.first;
        return Span{(int)(place * size / count), (int)((place + 1) * size / count)};
    }
    // This block's share of a node's rows, as if it were a node.
    INLINE Task part_of(Task task) const {
        const Span own = share(task.size);
        task.start += own.first;
        task.size = own.stop - own.first;
        return task;
    }
};

// Blocks pool their sums in global memory, where a 64-bit atomic is native.
INLINE void add_to_total(i64* total, i64 value) {
    if (value) atomicAdd((u64*)total, (u64)value);
}
