// Summarise curves[point][path]: bounds, histograms and exact sums. Values are handled as their bits, since
// most GPUs are slow at float64. A block takes one point and every n_parts-th run of blockDim.x paths.

constexpr i32 N_BINS = 4096;
constexpr i32 SUM_LIMBS = 66;  // of 32 bits each, in units of 2^-UNIT_BITS
constexpr i32 UNIT_BITS = 1074;
constexpr i64 INFINITE = 0x7FF0000000000000, MAGNITUDE = 0x7FFFFFFFFFFFFFFF;

// Combines the values of a block's threads. Thread 0 gets the answer. `scratch` has a slot per thread.
template <class Combine> INLINE i64 over_block(i64 value, i64* scratch, Combine combine) {
#pragma unroll 1
    for (u32 reach = 1; reach < blockDim.x; reach *= 2) {
        scratch[threadIdx.x] = value;
        __syncthreads();
        if (threadIdx.x + reach < blockDim.x) value = combine(value, scratch[threadIdx.x + reach]);
        __syncthreads();
    }
    return value;
}

// Between a float's bits and an integer that sorts as the float does, either way.
INLINE i64 in_order(i64 bits) { return bits ^ (bits >> 63 & MAGNITUDE); }

KERNEL mark_finite(const double* __restrict__ curves, i32 n_points, i32 n_paths, i8* __restrict__ finite) {
    const u32 path = thread_number();
    if (path >= (u32)n_paths) return;
    const i64* bits = (const i64*)curves + path;
    bool is_finite = true;
    for (i32 point = 0; point < n_points; ++point, bits += n_paths) is_finite &= (*bits & INFINITE) != INFINITE;
    finite[path] = is_finite;
}

// bounds[0][part][point] and bounds[1][part][point] = the least and the greatest value on finite paths.
KERNEL bound_curves(const double* __restrict__ curves, const i8* __restrict__ finite, i32 n_points, i32 n_paths,
                    i32 n_parts, double* __restrict__ bounds) {
    DYNAMIC_SHARED(scratch);
    const u32 part = blockIdx.x / (u32)n_points, point = blockIdx.x - part * n_points;
    const i64* row = (const i64*)curves + (i64)point * n_paths;
    i64 low = INFINITE, high = ~INFINITE;
    for (i32 path = part * blockDim.x + threadIdx.x; path < n_paths; path += n_parts * blockDim.x) {
        const i64 value = in_order(row[path]);
        if (finite[path]) low = min(low, value), high = max(high, value);
    }
    low = over_block(low, scratch, [](i64 a, i64 b) { return min(a, b); });
    high = over_block(high, scratch, [](i64 a, i64 b) { return max(a, b); });
    if (threadIdx.x == 0) {
        ((i64*)bounds)[blockIdx.x] = in_order(low);
        ((i64*)bounds)[blockIdx.x + n_parts * n_points] = in_order(high);
    }
}

// rings[point][floor(value / 2^exponents[point]) mod N_BINS] += 1, and sums[point] += value, on finite paths.
// No value reaches 2^ceilings[point]. Most are not far below it, and are added up in registers.
KERNEL bin_curves(const double* __restrict__ curves, const i8* __restrict__ finite, i32 n_points, i32 n_paths,
                  i32 n_parts, const i32* __restrict__ exponents, const i32* __restrict__ ceilings, u32* rings,
                  i64* sums) {
    DYNAMIC_SHARED(scratch);
    u32* ring = (u32*)(scratch + blockDim.x);
    const u32 part = blockIdx.x / (u32)n_points, point = blockIdx.x - part * n_points;
    const i64* row = (const i64*)curves + (i64)point * n_paths;
    const i32 bin_place = exponents[point] + UNIT_BITS;
    const i32 first_limb = max(0, (ceilings[point] + UNIT_BITS - 53) / 32 - 1);
    sums += point * SUM_LIMBS;
    for (i32 bin = threadIdx.x; bin < N_BINS; bin += blockDim.x) ring[bin] = 0;
    __syncthreads();

    i64 near[4] = {};
    for (i32 path = part * blockDim.x + threadIdx.x; path < n_paths; path += n_parts * blockDim.x) {
        if (!finite[path]) continue;
        // value = digits * 2^(place - UNIT_BITS)
        const i64 bits = row[path];
        const i32 place = max((i32)((bits & MAGNITUDE) >> 52), 1) - 1;
        const i64 size = (bits & MAGNITUDE) - ((i64)place << 52), digits = bits < 0 ? -size : size;
        atomicAdd(ring + (digits >> min(bin_place - place, 63) & (N_BINS - 1)), 1u);
        const i32 limb = place / 32;
        const i64 upper = digits >> (32 - place % 32);
        const i64 low = (u32)digits << place % 32, middle = (u32)upper, high = upper >> 32;
        if (limb == first_limb + 1) {
            near[1] += low, near[2] += middle, near[3] += high;
        } else if (limb == first_limb) {
            near[0] += low, near[1] += middle, near[2] += high;
        } else if (digits) {
            accumulate(sums + limb, low), accumulate(sums + limb + 1, middle), accumulate(sums + limb + 2, high);
        }
    }
#pragma unroll
    for (i32 n = 0; n < 4; ++n) {
        const i64 total = over_block(near[n], scratch, [](i64 a, i64 b) { return a + b; });
        if (threadIdx.x == 0) accumulate(sums + first_limb + n, total);
    }
    for (i32 bin = threadIdx.x; bin < N_BINS; bin += blockDim.x)
        if (ring[bin]) atomicAdd(rings + point * N_BINS + bin, ring[bin]);
}
