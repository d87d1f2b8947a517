// Runs a CUDA kernel on the host, serving launches from standard input.
//
// With -DOS_THREADS each CUDA thread of a block is an OS thread, for the sanitizers. Otherwise it is a
// fibre that runs from barrier to barrier, which is much quicker. Blocks run one after another.
// Every array and the shared memory get an allocation of their exact size, and start dirty.
#include <algorithm>
#include <barrier>
#include <bit>
#include <csetjmp>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <thread>
#include <ucontext.h>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define DYNAMIC_SHARED(name) long long* name = (long long*)host::shared

struct Dim { unsigned x; };
inline thread_local Dim threadIdx, blockIdx;
inline Dim blockDim;

using std::max;
using std::min;
template <class T> T atomicAdd(T* address, T value) { return __atomic_fetch_add(address, value, __ATOMIC_RELAXED); }
inline unsigned atomicMax(unsigned* address, unsigned value) {
    unsigned old = __atomic_load_n(address, __ATOMIC_RELAXED);
    while (old < value && !__atomic_compare_exchange_n(address, &old, value, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
    return old;
}
inline double __longlong_as_double(long long bits) { return std::bit_cast<double>(bits); }
inline int __clz(int bits) { return std::countl_zero((unsigned)bits); }
inline unsigned __funnelshift_r(unsigned low, unsigned high, unsigned shift) {
    return ((uint64_t)high << 32 | low) >> (shift & 31);
}
inline int __popc(unsigned bits) { return std::popcount(bits); }
inline unsigned __umulhi(unsigned a, unsigned b) { return (uint64_t)a * b >> 32; }
inline int __ffs(int bits) { return __builtin_ffs(bits); }
inline float __int_as_float(int bits) { return std::bit_cast<float>(bits); }
inline int __float_as_int(float value) { return std::bit_cast<int>(value); }
inline unsigned __funnelshift_l(unsigned low, unsigned high, unsigned shift) {
    return ((uint64_t)high << 32 | low) << (shift & 31) >> 32;
}

namespace host {

inline char* shared;
inline size_t shared_bytes;
inline std::function<void()> body;

[[noreturn]] inline void fail(const char* message) {
    std::fprintf(stderr, "%s\n", message);
    std::_Exit(3);
}

#ifdef OS_THREADS
inline std::barrier<>* block_barrier;
inline void sync() { block_barrier->arrive_and_wait(); }

inline void run(unsigned n_blocks) {
    std::barrier<> inside(blockDim.x), between(blockDim.x);
    block_barrier = &inside;
    std::vector<std::jthread> threads;
    for (unsigned thread = 0; thread < blockDim.x; ++thread)
        threads.emplace_back([&, thread] {
            threadIdx.x = thread;
            for (blockIdx.x = 0; blockIdx.x < n_blocks; ++blockIdx.x) {
                if (thread == 0 && shared_bytes) std::memset(shared, 0xA5, shared_bytes);
                between.arrive_and_wait();
                body();
                between.arrive_and_wait();
            }
        });
}
#else
struct Fibre {
    std::jmp_buf resume;
    bool finished;
    char stack[1 << 15];
};
inline Fibre fibres[1024];
inline unsigned n_fibres;
inline std::jmp_buf scheduler;

[[gnu::noinline]] inline void sync() {
    if (!_setjmp(fibres[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

inline void live() {
    for (;;) {
        sync();
        body();
        fibres[threadIdx.x].finished = true;
    }
}

[[gnu::noinline]] inline void enter(ucontext_t* fresh) {
    if (_setjmp(scheduler)) return;
    if (fresh) setcontext(fresh);
    _longjmp(fibres[threadIdx.x].resume, 1);
}

inline void run(unsigned n_blocks) {
    for (; n_fibres < blockDim.x; ++n_fibres) {
        ucontext_t context;
        getcontext(&context);
        context.uc_stack = {fibres[n_fibres].stack, 0, sizeof Fibre::stack};
        makecontext(&context, live, 0);
        threadIdx.x = n_fibres;
        enter(&context);
    }
    for (blockIdx.x = 0; blockIdx.x < n_blocks; ++blockIdx.x) {
        if (shared_bytes) std::memset(shared, 0xA5, shared_bytes);
        for (unsigned finished = 0; finished < blockDim.x;) {
            for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) {
                fibres[threadIdx.x].finished = false;
                enter(nullptr);
                finished += fibres[threadIdx.x].finished;
            }
            if (finished % blockDim.x) fail("only some threads of a block reached a barrier");
        }
    }
}
#endif

struct Argument {
    bool is_array;
    size_t size;
    char* bytes;
};

template <class T> T unpack(const Argument& argument) {
    if constexpr (std::is_pointer_v<T>)
        if (argument.is_array) return (T)argument.bytes;
    if (argument.is_array || argument.size != sizeof(T)) fail("an argument has the wrong width");
    T value;
    std::memcpy(&value, argument.bytes, sizeof value);
    return value;
}

inline uint64_t read_number() {
    uint64_t number;
    if (std::fread(&number, 8, 1, stdin) != 1) std::_Exit(0);
    return number;
}

// A launch is: blocks, threads, shared bytes, number of arguments, then (is array, size, bytes) for each.
// The answer is the bytes of each array.
template <class... Parameters> int serve(void (*kernel)(Parameters...)) {
    for (;;) {
        const unsigned n_blocks = read_number();
        blockDim.x = read_number();
        shared = (char*)std::malloc(shared_bytes = read_number());
        std::vector<Argument> arguments(read_number());
        if (arguments.size() != sizeof...(Parameters)) fail("the number of arguments is wrong");
        for (Argument& argument : arguments) {
            argument.is_array = read_number();
            argument.bytes = (char*)std::malloc(argument.size = read_number());
            if (std::fread(argument.bytes, 1, argument.size, stdin) != argument.size) fail("short input");
        }
        [&]<size_t... N>(std::index_sequence<N...>) {
            body = std::bind_front(kernel, unpack<Parameters>(arguments[N])...);
        }(std::index_sequence_for<Parameters...>());
        run(n_blocks);
        for (Argument& argument : arguments) {
            if (argument.is_array) std::fwrite(argument.bytes, 1, argument.size, stdout);
            std::free(argument.bytes);
        }
        std::free(shared);
        std::fflush(stdout);
    }
}

}  // namespace host

inline void __syncthreads() { host::sync(); }
