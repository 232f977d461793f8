// Just enough CUDA to run kernels on the host. Each thread of a block is a real thread. Blocks run
// one after another, so a `static` can stand for shared memory.

#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <bit>
#include <climits>
#include <cstdint>
#include <cstring>
#include <memory>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

using std::max;
using std::min;

namespace host {

constexpr unsigned WARP = 32;
constexpr auto RELAXED = std::memory_order_relaxed;

// Why the last launch would be wrong on a device, or null.
inline std::atomic<const char*> fault;

// On a device, shuffles and votes meet without ordering memory. So the order is a parameter, and
// ThreadSanitizer sees none where CUDA promises none. std::barrier would always give it one.
class Barrier {
    std::atomic<unsigned> arrived{0}, phase{0};

public:
    void meet(unsigned count, std::memory_order order) {
        const auto reading = order == RELAXED ? RELAXED : std::memory_order_acquire;
        const auto writing = order == RELAXED ? RELAXED : std::memory_order_release;
        // These fences keep the exchange itself correct; ThreadSanitizer does not model them.
        std::atomic_thread_fence(std::memory_order_seq_cst);
        const unsigned before = phase.load(RELAXED);
        if (arrived.fetch_add(1, order) + 1 == count) {
            arrived.store(0, RELAXED);
            std::atomic_thread_fence(std::memory_order_release);
            phase.store(before + 1, writing);
            syscall(SYS_futex, &phase, FUTEX_WAKE_PRIVATE, INT_MAX, nullptr, nullptr, 0);
        } else {
            const timespec patience{1, 0};
            for (int waits = 0; phase.load(reading) == before && !fault.load(RELAXED); ++waits) {
                if (waits == 120) {
                    fault = "some threads never reached a barrier";
                    break;
                }
                syscall(SYS_futex, &phase, FUTEX_WAIT_PRIVATE, before, &patience, nullptr, 0);
            }
        }
        std::atomic_thread_fence(std::memory_order_seq_cst);
        if (fault.load(RELAXED)) pthread_exit(nullptr);
    }
};

// Values are exchanged through two sets of cells in turn, so one meeting is enough.
struct Warp {
    Barrier ordering, meeting;
    std::atomic<uint64_t> cells[2][WARP];
};

struct Block {
    Barrier barrier;
    std::atomic<unsigned> votes[2];
    Warp warps[1024 / WARP];
};

struct Index {
    unsigned x;
};

inline Block* block;
inline void* dynamic_shared;
inline thread_local unsigned exchanges, votes;

}  // namespace host

inline thread_local host::Index threadIdx, blockIdx;
inline host::Index blockDim, gridDim;

inline void __syncthreads() { host::block->barrier.meet(blockDim.x, std::memory_order_acq_rel); }

inline int __syncthreads_or(int vote) {
    const unsigned round = ++host::votes;
    auto& cell = host::block->votes[round % 2];
    if (vote) cell.store(round, host::RELAXED);
    __syncthreads();
    return cell.load(host::RELAXED) == round;
}

inline void __syncwarp() {
    host::Warp& warp = host::block->warps[threadIdx.x / host::WARP];
    warp.ordering.meet(host::WARP, std::memory_order_acq_rel);
}

namespace host {

template <class T>
const std::atomic<uint64_t>* exchange(unsigned mask, T value) {
    if (mask != ~0u) fault = "only whole warps are supported";
    Warp& warp = block->warps[threadIdx.x / WARP];
    auto* cells = warp.cells[++exchanges % 2];
    uint64_t bits = 0;
    std::memcpy(&bits, &value, sizeof value);
    cells[threadIdx.x % WARP].store(bits, RELAXED);
    warp.meeting.meet(WARP, RELAXED);
    return cells;
}

}  // namespace host

template <class T>
T __shfl_sync(unsigned mask, T value, unsigned lane) {
    const uint64_t bits = host::exchange(mask, value)[lane % host::WARP].load(host::RELAXED);
    std::memcpy(&value, &bits, sizeof value);
    return value;
}
template <class T>
T __shfl_xor_sync(unsigned mask, T value, unsigned bits) {
    return __shfl_sync(mask, value, threadIdx.x ^ bits);
}
template <class T>
T __shfl_up_sync(unsigned mask, T value, unsigned step) {
    const unsigned lane = threadIdx.x % host::WARP;
    return __shfl_sync(mask, value, lane >= step ? lane - step : lane);
}
inline unsigned __ballot_sync(unsigned mask, int vote) {
    const auto* cells = host::exchange(mask, vote != 0);
    unsigned votes = 0;
    for (unsigned lane = 0; lane < host::WARP; ++lane)
        votes |= cells[lane].load(host::RELAXED) << lane;
    return votes;
}

template <class T>
T atomicAdd(T* address, T value) {
    return std::atomic_ref(*address).fetch_add(value, host::RELAXED);
}
inline int atomicMin(int* address, int value) {
    std::atomic_ref cell(*address);
    int old = cell.load(host::RELAXED);
    while (!cell.compare_exchange_weak(old, min(old, value), host::RELAXED)) {}
    return old;
}
inline int atomicMax(int* address, int value) {
    std::atomic_ref cell(*address);
    int old = cell.load(host::RELAXED);
    while (!cell.compare_exchange_weak(old, max(old, value), host::RELAXED)) {}
    return old;
}

template <class T>
T __ldg(const T* address) { return *address; }
inline int __popc(unsigned bits) { return std::popcount(bits); }
inline int __clz(unsigned bits) { return std::countl_zero(bits); }
inline int __ffs(unsigned bits) { return bits ? std::countr_zero(bits) + 1 : 0; }
inline unsigned __umulhi(unsigned a, unsigned b) { return (uint64_t)a * b >> 32; }
inline long long __double_as_longlong(double value) { return std::bit_cast<long long>(value); }
inline double __longlong_as_double(long long bits) { return std::bit_cast<double>(bits); }

namespace host {

struct Launch {
    unsigned blocks, threads, shared_bytes, n_arguments;
    void** arguments;
    const size_t* sizes;
};

template <class T>
T argument(const void* bytes) {
    T value;
    std::memcpy(&value, bytes, sizeof value);
    return value;
}

template <class... Parameters, size_t... At>
const char* run(void (*kernel)(Parameters...), const Launch& launch, std::index_sequence<At...>) {
    if (launch.n_arguments != sizeof...(At) || ((launch.sizes[At] != sizeof(Parameters)) || ...))
        return "the arguments do not have the sizes of the kernel's parameters";
    const auto state = std::make_unique<Block>();
    std::vector<char> shared(launch.shared_bytes, 0x55);
    block = state.get();
    dynamic_shared = shared.data();
    blockDim.x = launch.threads;
    gridDim.x = launch.blocks;
    fault = nullptr;
    Barrier between_blocks;
    std::vector<std::jthread> threads;
    for (unsigned thread = 0; thread < launch.threads; ++thread)
        threads.emplace_back([&, thread] {
            threadIdx.x = thread;
            // Backwards, because a device promises no order.
            for (blockIdx.x = launch.blocks; blockIdx.x--;) {
                kernel(argument<Parameters>(launch.arguments[At])...);
                if (blockIdx.x) between_blocks.meet(launch.threads, std::memory_order_acq_rel);
            }
        });
    threads.clear();
    return fault;
}

template <class... Parameters>
const char* run(void (*kernel)(Parameters...), const Launch& launch) {
    return run(kernel, launch, std::index_sequence_for<Parameters...>());
}

}  // namespace host

#define HOST_ENTRY(kernel)                                             \
    extern "C" const char* launch_##kernel(const host::Launch* launch) { \
        return host::run(kernel, *launch);                             \
    }
