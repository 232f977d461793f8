// Counts what kernels read from and write to device memory. g++'s address instrumentation calls
// these hooks at every load and store, so the shipped source is counted as it stands.
//
// A block is charged for a sector once between two of its barriers. That is a cache which holds
// one pass and nothing longer. An atomic counts as a write.

#define UNCOUNTED __attribute__((no_sanitize("kernel-address")))

namespace traffic {

constexpr uint64_t SECTOR_BYTES = 32;

// Mirrors `Watched` in host_cuda_traffic.py. Pairs are reads, then writes.
struct Watched {
    uint64_t start, size;
    uint64_t* last_visits;
    uint64_t bytes[2];
};

inline Watched* arrays;
inline uint64_t n_arrays, lowest, extent;
inline thread_local uint64_t barriers;

UNCOUNTED inline void touch(uint64_t address, int writes) {
    if (address - lowest >= extent) return;
    for (Watched* array = arrays; array < arrays + n_arrays; ++array) {
        const uint64_t offset = address - array->start;
        if (offset >= array->size) continue;
        const uint64_t visit = (blockIdx.x + 1ull) << 32 | barriers;
        uint64_t* last = array->last_visits + offset / SECTOR_BYTES * 2 + writes;
        if (__atomic_load_n(last, __ATOMIC_RELAXED) != visit &&
            __atomic_exchange_n(last, visit, __ATOMIC_RELAXED) != visit)
            __atomic_fetch_add(array->bytes + writes, SECTOR_BYTES, __ATOMIC_RELAXED);
        return;
    }
}

}  // namespace traffic

extern "C" UNCOUNTED void watch(traffic::Watched* arrays, uint64_t count) {
    traffic::extent = 0;  // The last launch's list is gone.
    uint64_t lowest = UINT64_MAX, highest = 0;
    for (uint64_t at = 0; at < count; ++at) {
        lowest = min(lowest, arrays[at].start);
        highest = max(highest, arrays[at].start + arrays[at].size);
    }
    traffic::arrays = arrays;
    traffic::n_arrays = count;
    traffic::lowest = lowest;
    traffic::extent = highest - lowest;
}

#define HOOKS(size)                                                                              \
    extern "C" UNCOUNTED void __asan_load##size##_noabort(uint64_t at) { traffic::touch(at, 0); } \
    extern "C" UNCOUNTED void __asan_store##size##_noabort(uint64_t at) { traffic::touch(at, 1); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16) HOOKS(N)
extern "C" void __asan_handle_no_return() {}
extern "C" void __asan_before_dynamic_init(const char*) {}
extern "C" void __asan_after_dynamic_init() {}

#define __syncthreads() (++traffic::barriers, __syncthreads())
#define __syncthreads_or(vote) (++traffic::barriers, __syncthreads_or(vote))
