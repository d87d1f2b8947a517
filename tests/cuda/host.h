// What a CUDA kernel needs in order to compile for the host. host.cpp runs it.
#include <algorithm>
#include <bit>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <type_traits>
#include <utility>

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
inline float __fsqrt_rn(float value) { return std::sqrt(value); }
inline int __ffs(int bits) { return __builtin_ffs(bits); }
inline float __int_as_float(int bits) { return std::bit_cast<float>(bits); }
inline int __float_as_int(float value) { return std::bit_cast<int>(value); }
inline unsigned __funnelshift_l(unsigned low, unsigned high, unsigned shift) {
    return ((uint64_t)high << 32 | low) << (shift & 31) >> 32;
}

namespace host {

struct Argument {
    bool is_array;
    size_t size;
    char* bytes;
};

inline char* shared;
[[noreturn]] void fail(const char* message);
void sync();
void call(const Argument* arguments, size_t count);  // defined with each kernel

template <class T> T unpack(const Argument& argument) {
    if constexpr (std::is_pointer_v<T>)
        if (argument.is_array) return (T)argument.bytes;
    if (argument.is_array || argument.size != sizeof(T)) fail("an argument has the wrong width");
    T value;
    __builtin_memcpy(&value, argument.bytes, sizeof value);
    return value;
}

template <class... Parameters> void apply(void (*kernel)(Parameters...), const Argument* arguments, size_t count) {
    if (count != sizeof...(Parameters)) fail("the number of arguments is wrong");
    [&]<size_t... N>(std::index_sequence<N...>) {
        kernel(unpack<Parameters>(arguments[N])...);
    }(std::index_sequence_for<Parameters...>());
}

}  // namespace host

inline void __syncthreads() { host::sync(); }
