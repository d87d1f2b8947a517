// Serves launches of one kernel from standard input. It is compiled once, apart from the kernels.
//
// With -DOS_THREADS each CUDA thread of a block is an OS thread, for the sanitizers. Otherwise it is a
// fibre that runs from barrier to barrier, which is much quicker. Blocks run one after another.
// Every array and the shared memory get an allocation of their exact size, and start dirty.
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
        shared = (char*)std::malloc(shared_bytes = read_number());
        arguments.resize(read_number());
        for (Argument& argument : arguments) {
            argument.is_array = read_number();
            argument.size = read_number();
            const size_t misalignment = read_number();
            argument.bytes = (char*)std::malloc(misalignment + argument.size) + misalignment;
            if (std::fread(argument.bytes, 1, argument.size, stdin) != argument.size) fail("short input");
        }
        run(n_blocks);
        for (Argument& argument : arguments) {
            if (argument.is_array) std::fwrite(argument.bytes, 1, argument.size, stdout);
            std::free(argument.bytes - (uintptr_t)argument.bytes % 16);
        }
        std::free(shared);
        std::fflush(stdout);
    }
}
