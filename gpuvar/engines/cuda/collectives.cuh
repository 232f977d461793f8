// What the threads of a warp or of a block do together.

constexpr u32 ALL_LANES = 0xFFFFFFFFu;

INLINE int lane_number() { return threadIdx.x % LANES; }
INLINE int warp_number() { return threadIdx.x / LANES; }
INLINE int warp_count() { return blockDim.x / LANES; }
INLINE i64 grid_thread() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
INLINE i64 grid_threads() { return (i64)gridDim.x * blockDim.x; }

struct Sum {
    template <class T> INLINE T operator()(T a, T b) const { return a + b; }
};
struct Least {
    template <class T> INLINE T operator()(T a, T b) const { return b < a ? b : a; }
};
struct Greatest {
    template <class T> INLINE T operator()(T a, T b) const { return b > a ? b : a; }
};

// Every thread of the block calls this, and every thread gets the result.
template <class T, class Combine>
INLINE T block_reduce(T value, Combine combine) {
    __shared__ T of_warp[MOST_THREADS / LANES];
    for (int step = LANES / 2; step; step /= 2)
        value = combine(value, __shfl_xor_sync(ALL_LANES, value, step));
    if (lane_number() == 0) of_warp[warp_number()] = value;
    __syncthreads();
    value = of_warp[0];
    for (int warp = 1; warp < warp_count(); ++warp) value = combine(value, of_warp[warp]);
    __syncthreads();
    return value;
}

INLINE i64 block_sum(const i64* values, int count) {
    i64 sum = 0;
    for (int i = threadIdx.x; i < count; i += blockDim.x) sum += values[i];
    return block_reduce(sum, Sum());
}

// The sum over earlier lanes. `total` becomes the sum over all of them.
template <class T>
INLINE T sum_before_lane(T own, T& total) {
    T sum = own;
    for (int step = 1; step < LANES; step *= 2) {
        const T earlier = __shfl_up_sync(ALL_LANES, sum, step);
        if (lane_number() >= step) sum += earlier;
    }
    total = __shfl_sync(ALL_LANES, sum, LANES - 1);
    return sum - own;
}

// 64-bit sums per bin in shared memory, as a plane of low words and a plane of high words.
// A 64-bit atomic there is a compare-and-swap loop; two 32-bit ones and a carry are native.
struct WideSums {
    u32* words;

    INLINE void add(int cell, i64 value) const {
        const u32 low = (u32)value;
        const u32 carry = atomicAdd(words + cell, low) + low < low;
        const u32 high = (u32)(value >> 32) + carry;
        if (high) atomicAdd(words + PLANE_WORDS + cell, high);
    }
    INLINE i64 at(int cell) const { return (i64)words[PLANE_WORDS + cell] << 32 | words[cell]; }
    INLINE void set(int cell, i64 value) const {
        words[cell] = (u32)value;
        words[PLANE_WORDS + cell] = (u32)(value >> 32);
    }
    INLINE void clear(int cell) const { set(cell, 0); }
};
