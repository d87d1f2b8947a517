// Shared by every kernel. Sources are joined before compiling and include nothing, since NVRTC has no
// standard headers and CuPy's cache ignores the contents of included files.
//
// A tile is a (steps, paths) array in C order, so threads that own neighbouring paths touch neighbouring
// bytes. Each kernel repeats an operation of gpu_wismc/backends/reference.py, bit for bit.
//
// Variants, set with -D:
//   DRAWN          codes are int16 drawn returns, not int8 states
//   CLOCKED        drawn returns are scaled by the time of day. It is never combined with FEW_EDGES
//   WINDOWED       the index has finite memory, or lam = 1
//   SHARED_TABLES  the model's tables fit in shared memory
//   FEW_EDGES      at most four index edges, which then live in registers
//   N_LEVELS       how many levels the ACF counts pairs of, 1 to 4
//   SIGNED         those levels have signs, and there are at most 3

typedef signed char i8;
typedef unsigned char u8;
typedef short i16;
typedef unsigned short u16;
typedef int i32;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#if DRAWN
typedef i16 code_t;
typedef u16 unsigned_code_t;
#else
typedef i8 code_t;
typedef u8 unsigned_code_t;
#endif

constexpr i32 NO_STATE = 63;
constexpr i32 LIMB_BITS = 28;
constexpr i32 LOADS = 4;  // steps whose loads a path's thread issues together, so that it waits only once

#ifndef DYNAMIC_SHARED  // the host emulation brings its own
#define DYNAMIC_SHARED(name) extern __shared__ i64 name[]
#endif

// Left to itself, the compiler spills a few registers to gain one more resident block.
#define KERNEL extern "C" __global__ void __launch_bounds__(256, 2)
#define INLINE __device__ __forceinline__

// The launcher keeps this below 2^31, since dividing 64-bit numbers is slow.
INLINE u32 thread_number() { return blockIdx.x * blockDim.x + threadIdx.x; }

// Integer atomics give the same sum in any order.
INLINE void accumulate(i64* total, u64 part) {
    if (part) atomicAdd((u64*)total, part);
}
