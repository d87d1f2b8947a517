// Turn each path's integer sums into its curve: curves[point][path]. A thread takes a path. Float64 is rounded
// as on the CPU, since --fmad=false keeps the operations apart.

constexpr double CONSTANT = 1e-14;  // a variance this small beside the mean square is rounding error

// One path's sums, as counts of pairs of levels or, where there are no pairs, as two limbs.
struct LagSums {
    const i64* sums;
    i64 row_stride, layer_stride;
    i32 n_pairs;

    INLINE double weighted(i32 row, const double* weights) const {
        const i64* sum = sums + row * row_stride;
        if (n_pairs == 0) {
            const i64 carried = sum[layer_stride] + (sum[0] >> LIMB_BITS);
            return (double)carried * (1 << LIMB_BITS) + (double)(sum[0] & ((1 << LIMB_BITS) - 1));
        }
        double total = 0;
#pragma unroll 1
        for (i32 pair = 0; pair < n_pairs; ++pair, sum += layer_stride) total += (double)*sum * weights[pair];
        return total;
    }
};

// `head` and `tail` are the first and last max_lag rows of codes.
KERNEL finish_acf(const i64* __restrict__ sums, i32 n_rows, i32 n_pairs, const code_t* __restrict__ head,
                  const code_t* __restrict__ tail, const double* __restrict__ values,
                  const double* __restrict__ pair_products, const double* __restrict__ pair_heights, i64 n_steps,
                  i32 max_lag, i32 n_paths, double* __restrict__ curves) {
    const i64 path = thread_number(), stride = n_paths;
    if (path >= n_paths) return;
    const LagSums own{sums + path, stride, stride * n_rows, n_pairs};
    const double squares = own.weighted(0, pair_products), total = own.weighted(n_rows - 1, pair_heights);
    const double mean = total / (double)n_steps, variation = squares - mean * total;
    const bool is_constant = variation <= CONSTANT * squares;
    double ends = 0;
#pragma unroll 1
    for (i32 lag = 1; lag <= max_lag; ++lag) {
        const i64 at = (lag - 1) * stride + path;
        ends += values[head[at]] + values[tail[(max_lag - lag) * stride + path]] - mean;
        const double covariance = (ends - total) * mean + own.weighted(lag, pair_products);
        curves[at] = is_constant ? __longlong_as_double(0x7FF8000000000000) : covariance / variation;
    }
}

// counts / divisor or, given `spans`, its rise from the point before over the point's span.
KERNEL finish_ratios(const i64* __restrict__ counts, double divisor, const double* __restrict__ spans, i32 n_points,
                     i32 n_paths, double* __restrict__ curves) {
    i64 at = thread_number();
    if (at >= n_paths) return;
    double earlier = 0;
#pragma unroll 1
    for (i32 point = 0; point < n_points; ++point, at += n_paths) {
        const double ratio = (double)counts[at] / divisor;
        curves[at] = spans ? (ratio - earlier) / spans[point] : ratio;
        earlier = ratio;
    }
}

// Each row of `prices` holds a first price and then the ratios. A thread multiplies them out in order, as the CPU does,
// for the n_steps after column `first`.
KERNEL finish_prices(double* prices, i32 n_paths, i64 n_columns, i64 first, i32 n_steps) {
    const i64 path = thread_number();
    if (path >= n_paths) return;
    prices += path * n_columns + first;
    double price = prices[0];
    for (i32 step = 1; step <= n_steps; ++step) prices[step] = price *= prices[step];
}
