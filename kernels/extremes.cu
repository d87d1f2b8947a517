// The running extremes of the log price, held as a 64-bit fixed-point level.

constexpr i32 LEVEL = 0, HIGH = 1, LOW = 2, DRAWDOWN = 3;

// A thread per path: forecasts have many paths and few steps.
KERNEL track_extremes(const code_t* __restrict__ tile, i32 n_steps, i32 n_paths, const i64* __restrict__ moves,
                      const i32* __restrict__ slots, i64* __restrict__ running, i64* __restrict__ marks) {
    const i64 path = thread_number(), stride = n_paths;
    if (path >= n_paths) return;
    running += path;
    i64 level = running[LEVEL * stride], high = running[HIGH * stride];
    i64 low = running[LOW * stride], drawdown = running[DRAWDOWN * stride];
    for (i32 first = 0; first < n_steps; first += LOADS) {
        i64 move[LOADS];
#pragma unroll
        for (i32 n = 0; n < LOADS; ++n) move[n] = moves[tile[min(first + n, n_steps - 1) * stride + path]];
#pragma unroll
        for (i32 n = 0; n < LOADS; ++n) {
            if (first + n >= n_steps) break;
            level += move[n];
            high = max(high, level);
            low = min(low, level);
            drawdown = max(drawdown, high - level);
            if (slots[first + n] >= 0) marks[slots[first + n] * stride + path] = level;
        }
    }
    running[LEVEL * stride] = level;
    running[HIGH * stride] = high;
    running[LOW * stride] = low;
    running[DRAWDOWN * stride] = drawdown;
}
