// Lagged sums for the ACF. A first kernel decodes each step once, with blank rows on both sides, so that the
// second needs no bounds checks. There a thread owns one path, several consecutive lags and one segment of
// time: loads are coalesced, and each serves all of the thread's lags.

constexpr i32 N_USED = N_LEVELS + SIGNED;  // planes of bits: the last is that of the signs
constexpr i32 PAIR_LAGS = N_USED < 4 ? 8 : 4, PRODUCT_LAGS = 16;  // whose sums fit in registers
constexpr i32 SEGMENT_STEPS = 256;  // products of 28-bit values that fit in 64 bits
constexpr i32 N_PAIRS = N_LEVELS * (N_LEVELS + 1) / 2;
constexpr i32 N_PLANES = N_USED == 3 ? 4 : N_USED;

// A thread's share of the work. Paths vary fastest.
struct Share {
    u32 path;
    i32 first_lag, segment;

    INLINE Share(u32 n_paths, i32 n_lags, u32 lags_each) {
        const u32 n_groups = (n_lags + lags_each - 1) / lags_each, rest = thread_number() / n_paths;
        path = thread_number() - rest * n_paths;
        first_lag = rest % n_groups * lags_each;
        segment = rest / n_groups;
    }
};

// For each level, a bit for each of 32 steps of one path. One load fetches all the levels.
struct alignas(4 * N_PLANES) Word {
    u32 plane[N_PLANES];
};

// words[w][path] covers the steps from first_step + 32 w. Bit c of members_n says that code c is in plane n.
KERNEL pack_levels(const i8* __restrict__ tile, i32 n_steps, i32 n_paths, i32 first_step, i32 n_words,
                   u64 members_1, u64 members_2, u64 members_3, u64 members_4, u32* __restrict__ words) {
    const u32 row = thread_number() / (u32)n_paths, path = thread_number() - row * n_paths;
    if (row >= (u32)n_words) return;
    const i32 first = first_step + 32 * (i32)row;
    const u64 members[] = {members_1, members_2, members_3, members_4};
    Word word = {};
    const auto shift_in = [&](u32 code) {
#pragma unroll
        for (i32 n = 0; n < N_LEVELS; ++n) word.plane[n] = __funnelshift_r(word.plane[n], members[n] >> code, 1);
    };
    if (first >= 0 && first + 32 <= n_steps) {
        const u8* code = (const u8*)tile + (i64)first * n_paths + path;
#pragma unroll
        for (i32 bit = 0; bit < 32; ++bit) shift_in(code[(i64)bit * n_paths]);
    } else if (first > -32) {
#pragma unroll 1
        for (i32 step = first; step < first + 32; ++step)
            shift_in((u32)step < (u32)n_steps ? tile[(i64)step * n_paths + path] : NO_STATE);
    }
    ((Word*)words)[thread_number()] = word;
}

INLINE i32 signed_count(u32 steps, u32 negative) { return __popc(steps) - (SIGNED ? 2 * __popc(steps & negative) : 0); }

// counts[pair][lag][path] += the steps of words first_word .. n_words - 1 that make that pair of levels with
// the step `lag` earlier; as -1 if their signs differ. The row after the last lag sums each level's signs.
KERNEL count_pairs(const u32* __restrict__ words, i32 first_word, i32 n_words, i32 n_paths, i32 n_lags,
                   i32 segment_words, i64* counts) {
    const Share share(n_paths, n_lags, PAIR_LAGS);
    const i32 begin = first_word + share.segment * segment_words, end = min(begin + segment_words, n_words);
    if (begin >= end) return;

    const Word* present = (const Word*)words + (i64)begin * n_paths + share.path;
    const Word* past = present - (i64)(share.first_lag / 32) * n_paths;
    const u32 bits_back = share.first_lag % 32;
    Word earlier = past[-(i64)n_paths];
    i32 found[PAIR_LAGS][N_PAIRS] = {};
#pragma unroll(N_USED < 3 ? 2 : 1)
    for (i32 at = begin; at < end; ++at, present += n_paths, past += n_paths) {
        const Word now = *present, later = *past;
#pragma unroll
        for (i32 lag = 0; lag < PAIR_LAGS; ++lag) {
            u32 then[N_USED];
#pragma unroll
            for (i32 n = 0; n < N_USED; ++n)
                then[n] = __funnelshift_l(earlier.plane[n], later.plane[n], bits_back + lag);
            const u32 opposite = now.plane[N_USED - 1] ^ then[N_USED - 1];
            i32 pair = 0;
#pragma unroll
            for (i32 a = 0; a < N_LEVELS; ++a)
#pragma unroll
                for (i32 b = a; b < N_LEVELS; ++b)
                    found[lag][pair++] += signed_count((now.plane[a] & then[b]) | (now.plane[b] & then[a]), opposite);
        }
        earlier = later;
    }
    i64* row = counts + (i64)share.first_lag * n_paths + share.path;
    const i64 pair_stride = (i64)(n_lags + 1) * n_paths;
#pragma unroll
    for (i32 lag = 0; lag < PAIR_LAGS; ++lag, row += n_paths) {
        if (share.first_lag + lag >= n_lags) break;
#pragma unroll
        for (i32 pair = 0; pair < N_PAIRS; ++pair) accumulate(row + pair * pair_stride, found[lag][pair]);
    }
    if (share.first_lag > 0) return;
    i32 plain[N_LEVELS] = {};
#pragma unroll 1
    for (i64 at = begin; at < end; ++at) {
        const Word now = ((const Word*)words)[at * n_paths + share.path];
#pragma unroll
        for (i32 n = 0; n < N_LEVELS; ++n) plain[n] += signed_count(now.plane[n], now.plane[N_USED - 1]);
    }
    row = counts + (i64)n_lags * n_paths + share.path;
#pragma unroll
    for (i32 n = 0; n < N_LEVELS; ++n) accumulate(row + n * (2 * N_LEVELS + 1 - n) / 2 * pair_stride, plain[n]);
}

// x[row][path] = the value of the code at first_step + row, or 0 outside the first n_steps.
KERNEL look_up_values(const code_t* __restrict__ tile, i32 n_steps, i32 n_paths, i32 first_step, i32 n_rows,
                      const i32* __restrict__ values, u32* __restrict__ x) {
    const u32 group = thread_number() / (u32)n_paths, path = thread_number() - group * n_paths;
    if (group >= (u32)n_rows / PRODUCT_LAGS) return;
    const i32 first_row = group * PRODUCT_LAGS;
    const i64 from = (i64)(first_step + first_row) * n_paths + path;
    x += (i64)first_row * n_paths + path;
#pragma unroll
    for (i32 n = 0; n < PRODUCT_LAGS; ++n) {
        const bool is_there = (u32)(first_step + first_row + n) < (u32)n_steps;
        x[(i64)n * n_paths] = is_there ? values[tile[from + (i64)n * n_paths]] : 0;
    }
}

// sums[limb][lag][path] += x[t] * x[t - lag] over first_row <= t < n_rows, both multiples of PRODUCT_LAGS.
// The row after the last lag sums x[t].
KERNEL sum_products(const u32* __restrict__ x, i32 first_row, i32 n_rows, i32 n_paths, i32 n_lags, i64* sums) {
    const Share share(n_paths, n_lags, PRODUCT_LAGS);
    const i32 begin = first_row + share.segment * SEGMENT_STEPS, end = min(begin + SEGMENT_STEPS, n_rows);
    if (begin >= end) return;
    const auto add = [&](i64 row, u64 part) {
        accumulate(sums + row * n_paths + share.path, part & ((1 << LIMB_BITS) - 1));
        accumulate(sums + (row + n_lags + 1) * n_paths + share.path, part >> LIMB_BITS);
    };

    const u32* present = x + (i64)begin * n_paths + share.path;
    const u32* past = present - (i64)(share.first_lag + PRODUCT_LAGS - 1) * n_paths;
    // A ring of the lagged values. Unrolling by its length keeps it in registers.
    u32 ring[PRODUCT_LAGS];
#pragma unroll
    for (i32 n = 1; n < PRODUCT_LAGS; ++n, past += n_paths) ring[n] = *past;
    u64 products[PRODUCT_LAGS] = {}, plain = 0;
#pragma unroll 1
    for (i32 row = begin; row < end; row += PRODUCT_LAGS) {
        u32 partial = 0;
#pragma unroll
        for (i32 turn = 0; turn < PRODUCT_LAGS; ++turn, present += n_paths, past += n_paths) {
            const u32 now = *present;
            ring[turn] = *past;
            partial += now;
#pragma unroll
            for (i32 n = 0; n < PRODUCT_LAGS; ++n)
                products[n] += (u64)now * ring[(turn - n + PRODUCT_LAGS) % PRODUCT_LAGS];
        }
        plain += partial;
    }
    if (share.first_lag == 0) add(n_lags, plain);
#pragma unroll
    for (i32 n = 0; n < PRODUCT_LAGS; ++n)
        if (share.first_lag + n < n_lags) add(share.first_lag + n, products[n]);
}
