// First passages of the log price, held as a 64-bit fixed-point level. The tile is first turned, so that each
// path's codes lie together. A block then takes one piece of one path.

constexpr i32 CHUNK = 16;     // steps that one thread of count_passages holds in registers
constexpr i32 MAX_DEPTH = 8;  // a block has at most 2^MAX_DEPTH chunks
constexpr i32 CODES_PER_WORD = 4 / sizeof(code_t), CODE_BITS = 8 * sizeof(code_t);
constexpr i32 HIGHEST_KEY = 0x7FFFFFFF, NO_KEY = -HIGHEST_KEY - 1;

// N consecutive codes of one path, which move 16 bytes at a time.
template <i32 N> struct alignas(16) Codes {
    u32 words[N / CODES_PER_WORD];

    INLINE void put(i32 n, u32 code) { words[n / CODES_PER_WORD] += code << n % CODES_PER_WORD * CODE_BITS; }
    INLINE u32 get(i32 n) const {
        return words[n / CODES_PER_WORD] >> n % CODES_PER_WORD * CODE_BITS & ((1 << CODE_BITS) - 1);
    }
};

// paths[path][step] = tile[step][path], padded with code 0 to `pitch` steps, a multiple of 2 * CHUNK.
// Reads are coalesced across threads, and each thread writes whole sectors.
KERNEL turn_tile(const code_t* __restrict__ tile, i32 n_steps, i32 n_paths, i32 pitch, code_t* __restrict__ paths) {
    constexpr i32 RUN = 2 * CHUNK;
    const u32 run = thread_number() / (u32)n_paths, path = thread_number() - run * n_paths;
    if (run >= (u32)pitch / RUN) return;
    const i32 first = run * RUN;
    const unsigned_code_t* code = (const unsigned_code_t*)tile + (i64)first * n_paths + path;
    Codes<RUN> codes = {};
    if (first + RUN <= n_steps) {
#pragma unroll
        for (i32 n = 0; n < RUN; ++n) codes.put(n, code[(i64)n * n_paths]);
    } else {
#pragma unroll
        for (i32 n = 0; n < RUN; ++n)
            if (first + n < n_steps) codes.put(n, code[(i64)n * n_paths]);
    }
    *(Codes<RUN>*)(paths + (i64)path * pitch + first) = codes;
}

// Replaces each thread's value by the sum of those before it. `scratch` has a slot per thread.
INLINE i64 sum_before(i64 value, i64* scratch) {
    i64 sum = value;
    for (u32 reach = 1; reach < blockDim.x; reach *= 2) {
        scratch[threadIdx.x] = sum;
        __syncthreads();
        if (threadIdx.x >= reach) sum += scratch[threadIdx.x - reach];
        __syncthreads();
    }
    return sum - value;
}

// counts[h][path] += the block's passages at horizon h and at the earlier ones. Of more horizons than threads, each
// round starts from the last one's total, so that the work stays in proportion to their number.
INLINE void add_passages(const u32* passages, i32 n_horizons, i64* counts, i32 n_paths, u32 path) {
    u32 within = 0;
    for (i32 horizon = threadIdx.x, n = 0; horizon < n_horizons; horizon += blockDim.x) {
        for (; n <= horizon; ++n) within += passages[n];
        accumulate(counts + (i64)horizon * n_paths + path, within);
    }
}

// The steps to a passage on the exact levels, or longest + 1.
INLINE i32 exact_passage(const code_t* codes, const i64* moves, i64 barrier, i32 longest) {
    i32 steps = 0;
#pragma unroll 1
    for (i64 rise = 0; rise < barrier && ++steps <= longest;) rise += moves[codes[steps - 1]];
    return steps;
}

// What a thread of count_passages shares of its chunk. An odd length keeps neighbours on different memory banks.
struct Row {
    i32 record[CHUNK];        // the running maxima of the keys
    i32 peak[MAX_DEPTH - 1];  // the maxima over 2, 4, 8 ... chunks from this one

    INLINE i32& over(i32 depth) { return depth ? peak[depth - 1] : record[CHUNK - 1]; }
};

// A thread holds a chunk of levels, so a block holds the longest horizon after each of `piece_starts` starts.
// It searches 32-bit *keys*: a level, coarsened to fit the piece's range, times CHUNK, plus its place in its
// chunk. The first key to reach a target is found in three moves:
//   1. the chunk, by halving, among the peaks of up to 2^(depth - 1) chunks;
//   2. the place, by halving, among that chunk's records;
//   3. unless it is later in the start's own chunk, which is in registers.
// A key that passes by less than the coarsening could hide is in doubt, and that start is redone exactly.
// rank[u] is the first horizon of at least u steps.
KERNEL count_passages(const code_t* __restrict__ paths, i32 pitch, i32 n_starts, i32 n_paths,
                      const i64* __restrict__ moves, i64 barrier, const i16* __restrict__ rank, i32 longest,
                      i32 n_horizons, i32 piece_starts, i32 depth, u32 first_piece, i64* counts) {
    const i32 thread = threadIdx.x, n_threads = blockDim.x, last = n_threads - 1;
    DYNAMIC_SHARED(shared);
    Row* rows = (Row*)shared;
    u32* range = (u32*)(rows + n_threads);
    u32* passages = range + 1;
    i16* ranks = (i16*)(passages + n_horizons + 1);

    const u32 piece = (first_piece + blockIdx.x) / (u32)n_paths, path = first_piece + blockIdx.x - piece * n_paths;
    const i32 first = piece * piece_starts + thread * CHUNK;
    const i32 own_starts = min(piece_starts - thread * CHUNK, n_starts - first);
    const code_t* own_codes = paths + (i64)path * pitch + first;
#pragma unroll 1
    for (i32 n = thread; n <= n_horizons; n += n_threads) range[n] = 0;  // and the passages
#pragma unroll 1
    for (i32 n = thread; n <= longest / 2; n += n_threads) ((u32*)ranks)[n] = ((const u32*)rank)[n];

    Codes<CHUNK> codes = {};
    if (first < pitch) codes = *(const Codes<CHUNK>*)own_codes;
    i64 level[CHUNK], sum = 0;
#pragma unroll
    for (i32 n = 0; n < CHUNK; ++n) {
        level[n] = sum;
        sum += moves[codes.get(n)];
    }
    const i64 before = sum_before(sum, shared);
    u32 reach = 0;  // of the levels' upper halves
#pragma unroll
    for (i32 n = 0; n < CHUNK; ++n) {
        level[n] += before;
        reach |= (u32)(level[n] >> 32) ^ (u32)(level[n] >> 63);
    }
    atomicMax(range, reach);
    __syncthreads();

    // Keys lie within 2^29 of zero, so that a target cannot overflow.
    const i32 shift = 64 - __clz(*range) - 29;
    const i32 rise = (i32)min(barrier >> shift, (i64)1 << 30) & -CHUNK;
    i32 key[CHUNK], peak = NO_KEY;
#pragma unroll
    for (i32 n = 0; n < CHUNK; ++n) {
        key[n] = ((i32)(level[n] >> shift) & -CHUNK) | n;
        if (n == CHUNK - 1 && thread == last) key[n] = HIGHEST_KEY;  // stops every search
        rows[thread].record[n] = peak = max(peak, key[n]);
    }
    __syncthreads();
#pragma unroll
    for (i32 d = 1; d < MAX_DEPTH; ++d) {
        if (d >= depth) break;
        rows[thread].over(d) = peak = max(peak, rows[min(thread + (1 << (d - 1)), last)].over(d - 1));
        __syncthreads();
    }

    if (own_starts > 0) {
        // A search is a byte offset, so that each of its steps is a load, a comparison and an addition.
        const auto row_at = [&](u32 offset) { return (Row*)((char*)rows + offset); };
        i32 target[CHUNK];
        u32 at[CHUNK];
#pragma unroll
        for (i32 n = 0; n < CHUNK; ++n) {
            target[n] = key[n] - n + rise;
            at[n] = min(thread + 1, last) * sizeof(Row);
        }
#pragma unroll
        for (i32 d = MAX_DEPTH - 1; d >= 0; --d) {
            if (d >= depth) continue;
#pragma unroll
            for (i32 n = 0; n < CHUNK; ++n)
                if (row_at(at[n])->over(d) < target[n]) at[n] += sizeof(Row) << d;
        }
        u32 doubts = 0;
        i32 rest_peak = NO_KEY;  // of the own chunk, after the start
#pragma unroll
        for (i32 n = CHUNK - 1; n >= 0; rest_peak = max(rest_peak, key[n--])) {
            const i32 chunks_on = rest_peak >= target[n] ? 0 : at[n] / (u32)sizeof(Row) - thread;
#pragma unroll
            for (i32 half = CHUNK / 2; half > 0; half /= 2)
                if (row_at(at[n])->record[half - 1] < target[n]) at[n] += half * sizeof(i32);
            i32 found = row_at(at[n])->record[0];
#pragma unroll
            for (i32 later = CHUNK - 1; later > n; --later)
                if (key[later] >= target[n]) found = key[later];
            const i32 steps = CHUNK * chunks_on + (found & (CHUNK - 1)) - n;
            const bool counts_here = (n < own_starts) & (found >= target[n]) & (steps <= longest);
            const bool is_sure = found >= target[n] + 2 * CHUNK;
            if (counts_here & is_sure) atomicAdd(passages + ranks[steps], 1u);
            doubts |= (u32)(counts_here & !is_sure) << n;
        }
        for (; doubts; doubts &= doubts - 1) {
            const i32 steps = exact_passage(own_codes + __ffs(doubts) - 1, moves, barrier, longest);
            if (steps <= longest) atomicAdd(passages + ranks[steps], 1u);
        }
    }
    __syncthreads();
    add_passages(passages, n_horizons, counts, n_paths, path);
}

// The first leaf after `start` that reaches `target`, or n_leaves. Node n of the tree is the maximum of
// nodes 2n and 2n + 1, and the leaves start at n_leaves: climb to the right, then descend to the left.
INLINE i32 first_reach(const i64* tree, i32 n_leaves, i32 start, i64 target) {
    i32 node = n_leaves + start;
    do {
        ++node;
        node >>= __ffs(node) - 1;  // the largest subtree that begins here
        if (node == 1) return n_leaves;
    } while (tree[node] < target);
    while (node < n_leaves) node = 2 * node + (tree[2 * node] < target);
    return node - n_leaves;
}

// The same counts for horizons that a block's registers cannot hold. A piece is n_leaves exact levels, a power
// of two, under a tree of maxima in `trees`.
KERNEL count_far_passages(const code_t* __restrict__ paths, i32 pitch, i32 n_starts, i32 n_paths,
                          const i64* __restrict__ moves, i64 barrier, const i16* __restrict__ rank, i32 longest,
                          i32 n_horizons, i32 n_leaves, u32 first_piece, i64* trees, i64* counts) {
    const i32 thread = threadIdx.x, n_threads = blockDim.x;
    DYNAMIC_SHARED(shared);
    u32* passages = (u32*)(shared + n_threads);
    i64* tree = trees + (i64)blockIdx.x * 2 * n_leaves;
    i64* level = tree + n_leaves;
    const u32 piece = (first_piece + blockIdx.x) / (u32)n_paths, path = first_piece + blockIdx.x - piece * n_paths;
    const i32 first = piece * (n_leaves - longest), piece_starts = min(n_leaves - longest, n_starts - first);
    const code_t* codes = paths + (i64)path * pitch + first;

    for (i32 n = thread; n < n_horizons; n += n_threads) passages[n] = 0;
    const i32 run = (n_leaves + n_threads - 1) / n_threads;
    const i32 begin = min(thread * run, n_leaves), end = min(begin + run, n_leaves);
    i64 sum = 0;
    for (i32 n = begin; n < end; ++n) {
        level[n] = sum;
        if (first + n < pitch) sum += moves[codes[n]];
    }
    const i64 before = sum_before(sum, shared);
    for (i32 n = begin; n < end; ++n) level[n] += before;

    for (i32 width = n_leaves / 2; width > 1; width /= 2) {
        __syncthreads();
        for (i32 node = width + thread; node < 2 * width; node += n_threads)
            tree[node] = max(tree[2 * node], tree[2 * node + 1]);
    }
    __syncthreads();

    for (i32 start = thread; start < piece_starts; start += n_threads) {
        const i32 steps = first_reach(tree, n_leaves, start, level[start] + barrier) - start;
        if (steps <= longest) atomicAdd(passages + rank[steps], 1u);
    }
    __syncthreads();
    add_passages(passages, n_horizons, counts, n_paths, path);
}
