// Serves launches of one kernel from standard input. It is compiled once, apart from the kernels.
//
// With -DOS_THREADS each CUDA thread of a block is an OS thread, for the sanitizers. Otherwise it is a
// fibre that runs from barrier to barrier, which is much quicker. Blocks run one after another.
// Shared memory starts dirty. For the sanitizers, it and each array get an allocation of their exact size. With fibres
// they lie between dirty margins, so that a small overrun goes unnoticed, as it would on a device.
#include <barrier>
#include <csetjmp>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <thread>
#include <ucontext.h>
#include <vector>

#include "host.h"

namespace host {

static size_t shared_bytes;
static std::vector<Argument> arguments;

static void body() { call(arguments.data(), arguments.size()); }

void fail(const char* message) {
    std::fprintf(stderr, "%s\n", message);
    std::_Exit(3);
}

#ifdef OS_THREADS
constexpr size_t MARGIN = 0;
static std::barrier<>* block_barrier;
void sync() { block_barrier->arrive_and_wait(); }

static void run(unsigned n_blocks) {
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
constexpr size_t MARGIN = 1 << 14;
struct Fibre {
    std::jmp_buf resume;
    bool finished;
    char stack[1 << 15];
};
static Fibre fibres[1024];
static unsigned n_fibres;
static std::jmp_buf scheduler;

[[gnu::noinline]] void sync() {
    if (!_setjmp(fibres[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

static void live() {
    for (;;) {
        sync();
        body();
        fibres[threadIdx.x].finished = true;
    }
}

[[gnu::noinline]] static void enter(ucontext_t* fresh) {
    if (_setjmp(scheduler)) return;
    if (fresh) setcontext(fresh);
    _longjmp(fibres[threadIdx.x].resume, 1);
}

static void run(unsigned n_blocks) {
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

static char* allocate(size_t size, size_t misalignment) {
    char* block = (char*)std::malloc(misalignment + size + 2 * MARGIN);
    std::memset(block, 1, misalignment + MARGIN);  // a valid code, as a neighbouring tile would hold
    std::memset(block + misalignment + MARGIN + size, 1, MARGIN);
    return block + misalignment + MARGIN;
}

static void release(char* bytes) { std::free(bytes - (uintptr_t)bytes % 16 - MARGIN); }

static uint64_t read_number() {
    uint64_t number;
    if (std::fread(&number, 8, 1, stdin) != 1) std::_Exit(0);
    return number;
}

}  // namespace host

// A launch is: blocks, threads, shared bytes, number of arguments, then (is array, size, address modulo 16, bytes)
// for each. The answer is the bytes of each array.
int main() {
    using namespace host;
    for (;;) {
        const unsigned n_blocks = read_number();
        blockDim.x = read_number();
        shared = allocate(shared_bytes = read_number(), 0);
        arguments.resize(read_number());
        for (Argument& argument : arguments) {
            argument.is_array = read_number();
            argument.size = read_number();
            argument.bytes = allocate(argument.size, read_number());
            if (std::fread(argument.bytes, 1, argument.size, stdin) != argument.size) fail("short input");
        }
        run(n_blocks);
        for (Argument& argument : arguments) {
            if (argument.is_array) std::fwrite(argument.bytes, 1, argument.size, stdout);
            release(argument.bytes);
        }
        release(shared);
        std::fflush(stdout);
    }
}
