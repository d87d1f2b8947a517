// Lagged sums for the ACF. A thread owns one path, LAGS consecutive lags and one segment of time, so
// that loads are coalesced and each serves several lags.

constexpr i32 LAGS = 8;
constexpr i32 MAX_LEVELS = 4;
constexpr i32 LIMB_BITS = 28;

// A thread's share of the work. Paths vary fastest.
struct Share {
    i64 path;
    i32 first_lag, segment;

    INLINE Share(i64 number, i32 n_paths, i32 n_lags) {
        const i32 n_groups = (n_lags + LAGS - 1) / LAGS, rest = (i32)(number / n_paths);
        path = number - (i64)rest * n_paths;
        first_lag = rest % n_groups * LAGS;
        segment = rest / n_groups;
    }
};

// planes[level - 1][word][path] gets a bit for each of 32 steps at that level.
KERNEL pack_levels(const i8* __restrict__ tile, i32 n_steps, i32 n_paths, const i8* __restrict__ levels,
                   i32 n_levels, u32* __restrict__ planes) {
    const i64 number = thread_number(), plane_size = (i64)((n_steps + 31) / 32) * n_paths;
    if (number >= plane_size) return;
    const i32 first = (i32)(number / n_paths) * 32;
    const i8* code = tile + (i64)first * n_paths + number % n_paths;
    u32 bits[MAX_LEVELS] = {};
    for (i32 bit = 0; bit < min(32, n_steps - first); ++bit) {
        const i32 level = levels[code[(i64)bit * n_paths]];
#pragma unroll
        for (i32 n = 0; n < MAX_LEVELS; ++n) bits[n] |= (u32)(level == n + 1) << bit;
    }
#pragma unroll
    for (i32 n = 0; n < MAX_LEVELS; ++n)
        if (n < n_levels) planes[n * plane_size + number] = bits[n];
}

// counts[lag][path] += the fresh steps that pair a level with the other, `lag` steps earlier.
KERNEL count_pairs(const u32* __restrict__ plane_a, const u32* __restrict__ plane_b, i32 n_words, i32 n_paths,
                   i32 n_old, i32 n_lags, i32 segment_words, i64* counts) {
    const Share share(thread_number(), n_paths, n_lags);
    const i32 begin = n_old / 32 + share.segment * segment_words, end = min(begin + segment_words, n_words);
    if (begin >= end) return;
    const auto word_of = [&](const u32* plane, i32 word) {
        return word < 0 ? 0u : plane[(i64)word * n_paths + share.path];
    };

    const i32 words_back = share.first_lag / 32, bits_back = share.first_lag % 32;
    u32 earlier_a = word_of(plane_a, begin - words_back - 1), earlier_b = word_of(plane_b, begin - words_back - 1);
    u32 fresh = share.segment == 0 ? ~0u << n_old % 32 : ~0u;
    u32 found[LAGS] = {};
    for (i32 word = begin; word < end; ++word) {
        const u32 now_a = word_of(plane_a, word) & fresh, now_b = word_of(plane_b, word) & fresh;
        const u32 then_a = word_of(plane_a, word - words_back), then_b = word_of(plane_b, word - words_back);
#pragma unroll
        for (i32 n = 0; n < LAGS; ++n)
            found[n] += __popc((now_a & __funnelshift_l(earlier_b, then_b, bits_back + n)) |
                               (now_b & __funnelshift_l(earlier_a, then_a, bits_back + n)));
        earlier_a = then_a;
        earlier_b = then_b;
        fresh = ~0u;
    }
#pragma unroll
    for (i32 n = 0; n < LAGS; ++n)
        if (share.first_lag + n < n_lags)
            accumulate(counts + (i64)(share.first_lag + n) * n_paths + share.path, found[n]);
}

// Products of 28-bit values that fit in 64 bits.
constexpr i32 SEGMENT_STEPS = 256;

// sums[limb][lag][path] += x[t] * x[t - lag]; the row after the last lag sums x[t].
KERNEL sum_products(const code_t* __restrict__ tile, i32 n_steps, i32 n_paths, i32 n_old,
                    const i32* __restrict__ values, i32 n_lags, i64* sums) {
    const Share share(thread_number(), n_paths, n_lags);
    const i32 begin = n_old + share.segment * SEGMENT_STEPS, end = min(begin + SEGMENT_STEPS, n_steps);
    if (begin >= end) return;
    const auto x = [&](i32 step) -> u32 {
        return step < 0 || step >= end ? 0 : values[tile[(i64)step * n_paths + share.path]];
    };
    const auto add = [&](i64 row, u64 part) {
        accumulate(sums + row * n_paths + share.path, part & ((1 << LIMB_BITS) - 1));
        accumulate(sums + (row + n_lags + 1) * n_paths + share.path, part >> LIMB_BITS);
    };

    // A ring of the lagged values. Unrolling by its length keeps it in registers.
    u32 past[LAGS];
#pragma unroll
    for (i32 n = 1; n < LAGS; ++n) past[LAGS - n] = x(begin - share.first_lag - n);
    u64 products[LAGS] = {}, plain = 0;
    for (i32 step = begin; step < end; step += LAGS) {
#pragma unroll
        for (i32 turn = 0; turn < LAGS; ++turn) {
            const u32 now = x(step + turn);
            past[turn] = x(step + turn - share.first_lag);
            plain += now;
#pragma unroll
            for (i32 n = 0; n < LAGS; ++n) products[n] += (u64)now * past[(turn - n + LAGS) % LAGS];
        }
    }
    if (share.first_lag == 0) add(n_lags, plain);
#pragma unroll
    for (i32 n = 0; n < LAGS; ++n)
        if (share.first_lag + n < n_lags) add(share.first_lag + n, products[n]);
}
