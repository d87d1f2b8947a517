// From log returns to the few numbers that value at risk and expected shortfall need.

constexpr double LN2_HIGH = 6.93147180369123816490e-01, LN2_LOW = 1.90821492927058770002e-10;
constexpr double PIVOT = 6755399441055744.0;  // 1.5 * 2^52: adding it rounds to a whole number
constexpr double TIE = 1e-12;

INLINE double power_of_two(i32 exponent) { return __longlong_as_double((i64)(exponent + 1023) << 52); }

// x - (exp(x + rounding) - 1), with the operations of gpu_wismc/support/portable.py in their order.
INLINE double exp_remainder(double x, double rounding) {
    const double half = 0.5 * x, y = x * half, square = y * y;
    double series = 1.0 + y * -3.33333333333331316428e-02;
    series += square * (1.58730158725481460165e-03 + y * -7.93650757867487942473e-05);
    series += square * square * (4.00821782732936239552e-06 + y * -2.01099218183624371326e-07);
    const double pivot = 3 - series * half, cubic = y * ((series - pivot) / (6 - x * pivot));
    return (x * (cubic - rounding) - rounding) - y;
}

// returns = exp(logs) - 1. They may be the same array.
KERNEL finish_returns(const double* logs, i32 n_values, double* returns) {
    const u32 at = thread_number();
    if (at >= (u32)n_values) return;
    const double x = logs[at] < -40 ? -40 : logs[at] > 710 ? 710 : logs[at];
    const double doublings = (x / LN2_HIGH + PIVOT) - PIVOT;
    const double high = x - doublings * LN2_HIGH, low = doublings * LN2_LOW, rest = high - low;
    const double growth = rest - exp_remainder(rest, (high - rest) - low);
    const i32 whole = (i32)doublings;
    returns[at] = ((1 - power_of_two(-min(whole, 1000))) + growth) * power_of_two(whole - 1) * 2;
}

INLINE i32 count_below(const double* rising, i32 size, double limit) {
    i32 first = 0;
    while (first < size) {
        const i32 middle = first + (size - first) / 2;
        if (rising[middle] < limit) first = middle + 1;
        else size = middle;
    }
    return first;
}

// A thread takes a row of rising returns, since they must be added in order. backends/base.py lists the figures.
KERNEL finish_tails(const double* __restrict__ returns, i32 n_rows, i32 n_paths, const i32* __restrict__ ranks,
                    i32 n_ranks, double growth, const double* __restrict__ realised, double* __restrict__ figures) {
    const i64 row = thread_number();
    if (row >= n_rows) return;
    returns += row * n_paths;
    figures += row * (2 * n_ranks + 2);
    double total = 0;
    i32 done = 0;
    for (i32 place = 0; place < n_ranks; ++place) {
        for (; done <= ranks[place]; ++done) total += returns[done];
        figures[2 * place + 2] = returns[ranks[place]];
        figures[2 * place + 3] = total;
    }
    for (; done < n_paths; ++done) total += returns[done];
    figures[0] = growth == 0 ? 1.0 : growth / (1 + total / n_paths);
    const double own = (1 + realised[row]) / figures[0] - 1;
    figures[1] = (count_below(returns, n_paths, own - TIE) + count_below(returns, n_paths, own + TIE)) / 2.0;
}
