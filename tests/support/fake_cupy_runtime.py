"""The test double's devices, streams and allocators.

Work is done at once, but it counts as queued until its stream is synchronised. Using its result
from a stream that CUDA would not order after it raises, and so does using another device's memory.
"""

import itertools
import threading
from collections import Counter, defaultdict
from contextlib import contextmanager

LEGACY, PER_THREAD = 0, 2
"""CUDA's handles for its two default streams."""
OUT_OF_MEMORY = 2


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__("cudaErrorMemoryAllocation" if status == OUT_OF_MEMORY else status)
        self.status = status


class OutOfMemoryError(MemoryError):
    pass


class DeviceFault(AssertionError):
    """On a GPU this would be a race or a wild pointer."""


class Queue:
    """One real stream. The default handles each stand for several."""

    def __init__(self, device, kind):
        self.device, self.kind = device, kind
        self.finished_before = 0

    def waits_for(self, other):
        kinds = {self.kind, other.kind}
        implicit = self.device == other.device and kinds == {"legacy", "blocking"}
        return self is other or implicit


class _ThreadState(threading.local):
    def __init__(self):
        self.device, self.allocator = 0, None
        self.streams, self.queues, self.previous = {}, {}, []


class Gpu:
    """The pretend machine. Its limits may be set, and its counts read."""

    def __init__(self):
        self.total_bytes = 16 * 2**30
        self.device_count = 1
        self.per_thread_default_stream = False
        self.thread = _ThreadState()
        self.clock = itertools.count(1)
        self.legacy_queues = {}
        self.taken = defaultdict(lambda: self.total_bytes // 2)
        self.lock = threading.RLock()
        self.default_pool = MemoryPool()
        self.allocator = self.default_pool.malloc
        self.reset_counts()

    def reset_counts(self):
        self.bytes_to_host = self.bytes_to_device = 0
        self.driver_allocations = self.largest_pinned_bytes = 0

    def count(self, to_host=0, to_device=0):
        with self.lock:
            self.bytes_to_host += to_host
            self.bytes_to_device += to_device

    @property
    def free_bytes(self):
        """What the driver could still hand out on the current device."""
        return self.total_bytes - self.taken[self.thread.device]

    @free_bytes.setter
    def free_bytes(self, count):
        self.default_pool.free_all_blocks()
        self.taken[self.thread.device] += self.free_bytes - count


class Lease:
    """Bytes that go back to a tally when the last reference does."""

    def __init__(self, tally, size):
        self.tally, self.device, self.size = tally, GPU.thread.device, size
        self.lock = GPU.lock
        with self.lock:
            tally[self.device] += size

    @property
    def ptr(self):
        return id(self)

    def __del__(self):
        with self.lock:
            self.tally[self.device] -= self.size


class UnownedMemory:
    def __init__(self, ptr, size, owner, device_id=-1):
        self.ptr, self.size, self._owner, self.device_id = ptr, size, owner, device_id


class MemoryPointer:
    def __init__(self, mem, offset):
        self.mem, self.ptr = mem, mem.ptr + offset


def driver_malloc(size):
    if size > GPU.free_bytes:
        raise CUDARuntimeError(OUT_OF_MEMORY)
    GPU.driver_allocations += 1
    return Lease(GPU.taken, size)


class MemoryPool:
    """Keeps what it has been given, per device. Unlike CuPy's, it never fragments."""

    def __init__(self, allocator=None):
        self._allocator = allocator or driver_malloc
        self._blocks, self._used, self._total = defaultdict(list), Counter(), Counter()
        self._limit = 0

    def malloc(self, size):
        with GPU.lock:
            if size > self.free_bytes():
                self._grow(size)
            lease = Lease(self._used, size)
            lease.pool = self
            return lease

    def _grow(self, size):
        for last_try in (False, True):
            try:
                if 0 < self._limit < self.total_bytes() + size:
                    raise CUDARuntimeError(OUT_OF_MEMORY)
                block = self._allocator(size)
            except CUDARuntimeError:
                if last_try:
                    raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes") from None
                self.free_all_blocks()
            else:
                self._blocks[GPU.thread.device].append(block)
                self._total[GPU.thread.device] += size
                return

    def free_all_blocks(self):
        with GPU.lock:
            device, used = GPU.thread.device, self.used_bytes()
            if used < self._total[device]:
                counted = GPU.driver_allocations
                self._blocks[device].clear()
                self._blocks[device].append(self._allocator(used))
                self._total[device], GPU.driver_allocations = used, counted

    def used_bytes(self):
        return self._used[GPU.thread.device]

    def total_bytes(self):
        return self._total[GPU.thread.device]

    def free_bytes(self):
        return self.total_bytes() - self.used_bytes()

    def get_limit(self):
        return self._limit

    def set_limit(self, size):
        self._limit = size


GPU = Gpu()


def get_allocator():
    return GPU.thread.allocator or GPU.allocator


def set_allocator(allocator=None):
    GPU.allocator = allocator or driver_malloc


@contextmanager
def using_allocator(allocator=None):
    state = GPU.thread
    previous, state.allocator = state.allocator, allocator or driver_malloc
    try:
        yield
    finally:
        state.allocator = previous


class Device:
    compute_capability = "80"

    def __init__(self, device=None):
        self.id = GPU.thread.device if device is None else device

    def __enter__(self):
        if not 0 <= self.id < GPU.device_count:
            raise CUDARuntimeError("cudaErrorInvalidDevice")
        GPU.thread.previous.append(GPU.thread.device)
        GPU.thread.device = self.id
        return self

    def __exit__(self, *error):
        GPU.thread.device = GPU.thread.previous.pop()

    @property
    def attributes(self):
        return {
            "MaxSharedMemoryPerBlock": 49152,
            "MaxThreadsPerBlock": 1024,
            "MultiProcessorCount": 2,
            "WarpSize": 32,
        }


class Stream:
    def __init__(self, null=False, non_blocking=False, ptds=False):
        if null or ptds:
            self.ptr = LEGACY if null else PER_THREAD
        else:
            self.ptr = id(self)
            self._queue = Queue(GPU.thread.device, "non-blocking" if non_blocking else "blocking")

    def __enter__(self):
        state = GPU.thread
        if _queue_of(self).device != state.device:
            raise RuntimeError("The stream was created on another device")
        state.previous.append((state.device, get_current_stream()))
        state.streams[state.device] = self
        return self

    def __exit__(self, *error):
        device, stream = GPU.thread.previous.pop()
        GPU.thread.streams[device] = stream

    def synchronize(self):
        _queue_of(self).finished_before = next(GPU.clock)


Stream.null, Stream.ptds = Stream(null=True), Stream(ptds=True)


def get_current_stream():
    default = Stream.ptds if GPU.per_thread_default_stream else Stream.null
    return GPU.thread.streams.get(GPU.thread.device, default)


def _queue_of(stream):
    if stream.ptr not in (LEGACY, PER_THREAD):
        return stream._queue
    device, legacy = GPU.thread.device, stream.ptr == LEGACY
    queues = GPU.legacy_queues if legacy else GPU.thread.queues
    return queues.get(device) or queues.setdefault(
        device, Queue(device, "legacy" if legacy else "blocking")
    )


class Memory:
    """One allocation, shared by all the views of it."""

    def __init__(self, owner):
        self.owner, self.device = owner, GPU.thread.device
        self._lease = get_allocator()(owner.nbytes) if owner.nbytes else None
        self._writer, self._written = _queue_of(get_current_stream()), next(GPU.clock)

    def read(self):
        queue = _queue_of(get_current_stream())
        if queue.device != self.device:
            raise DeviceFault(f"Memory of device {self.device} was used on device {queue.device}")
        if self._written > self._writer.finished_before and not queue.waits_for(self._writer):
            raise DeviceFault("Memory was used while another stream may still be writing it")
        return queue

    def write(self):
        self._writer, self._written = self.read(), next(GPU.clock)

    def lend_to_kernel(self):
        """A kernel is taken to write those of its arrays that its own stream wrote last."""
        if self.read() is self._writer:
            self.write()
