// What is done to drawn returns after the volatility factor: random signs, and the mixing of a joint model's parts.

constexpr u32 SIGN_STREAM = 4;
constexpr i32 MAX_CODE = 16383, ASSETS_AT_ONCE = 4;
constexpr float MAX_SIZE = 16383.0f, ROUNDING = 12582912.0f + MAX_SIZE;

INLINE i16 nearest_code(float size) { return (i16)__float_as_int(fminf(fmaxf(size, -MAX_SIZE), MAX_SIZE) + ROUNDING); }

// A thread for each path and each 32 steps, which share a random word.
KERNEL flip_signs(u64 seed, u64 first_path, i64 step, i32 n_steps, i32 n_paths, const float* __restrict__ scales,
                  i16* __restrict__ codes) {
    const u32 path = thread_number() % (u32)n_paths;
    const i64 word_number = (step >> 5) + thread_number() / (u32)n_paths;
    const Words words = philox(seed, SIGN_STREAM, first_path + path, (u32)(word_number >> 2));
    u32 word = 0;
#pragma unroll
    for (i32 n = 0; n < 4; ++n) word |= words.at[n] * (u32)(n == (word_number & 3));
    const i64 first_row = 32 * word_number - step;
    for (i64 row = max(first_row, (i64)0); row < min(first_row + 32, (i64)n_steps); ++row) {
        const float size = (float)(codes[row * n_paths + path] - MAX_CODE) * scales[row];
        const u32 sign_bit = word >> (u32)(row - first_row) << 31;
        codes[row * n_paths + path] = nearest_code(__int_as_float(__float_as_int(size) ^ (i32)sign_bit));
    }
}

// A thread for each step of each path, from `first` on, and each four assets. A warp reads the same weights.
KERNEL mix_parts(const i16* __restrict__ weights, const float* __restrict__ scales, float floor, float slope,
                 i32 n_rows, i32 n_columns, const i32* __restrict__ nights, const i16* __restrict__ parts,
                 const float* __restrict__ levels, i32 n_assets, i32 n_residuals, i32 n_values, i32 n_paths, i32 first,
                 i32 count, i16* __restrict__ codes) {
    const u32 at = first + thread_number() % (u32)count;
    const i32 asset = thread_number() / (u32)count * ASSETS_AT_ONCE;
    if (asset >= n_assets) return;
    const i32 row = nights[at / (u32)n_paths] * n_rows + asset;
    i32 sums[ASSETS_AT_ONCE] = {};
    for (i32 column = 0; column < n_residuals; ++column) {
        const i32 residual = parts[(column + 1) * (i64)n_values + at] - MAX_CODE;
#pragma unroll
        for (i32 n = 0; n < ASSETS_AT_ONCE; ++n) sums[n] += residual * weights[(row + n) * n_columns + column];
    }
    const float market = (float)(parts[at] - MAX_CODE), common = levels[at] * slope + floor;
#pragma unroll
    for (i32 n = 0; n < ASSETS_AT_ONCE; ++n) {
        const float size = market * scales[2 * (row + n)] + (float)sums[n] * scales[2 * (row + n) + 1] * common;
        if (asset + n < n_assets) codes[(asset + n) * (i64)n_values + at] = nearest_code(size);
    }
}
