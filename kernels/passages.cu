// First passages of the log price, held as 64-bit fixed-point levels.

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

// A block takes one piece of one path: n_leaves levels, a power of two, which hold the longest horizon
// after each of n_leaves - longest starts. counts[h][path] += the passages within horizon h.
// rank[u] is the first horizon of at least u steps. The tree is in shared memory or else in `trees`.
KERNEL count_passages(const code_t* __restrict__ tile, i32 n_steps, i32 n_paths, const i64* __restrict__ moves,
                      i64 barrier, const i16* __restrict__ rank, i32 longest, i32 n_horizons, i32 n_leaves,
                      i64 first_piece, i64* trees, i64* counts) {
    DYNAMIC_SHARED(shared);
#if SHARED_TABLES
    i64* tree = shared;
    u32* passages = (u32*)(shared + 2 * n_leaves);
#else
    i64* tree = trees + (i64)blockIdx.x * 2 * n_leaves;
    u32* passages = (u32*)shared;
#endif
    i64* level = tree + n_leaves;
    const i32 thread = threadIdx.x, n_threads = blockDim.x;
    const i64 piece = first_piece + blockIdx.x, path = piece % n_paths;
    const i32 first = (i32)(piece / n_paths) * (n_leaves - longest);
    const i32 n_moves = min(n_leaves - 1, n_steps - first), n_starts = n_moves + 1 - longest;

    for (i32 n = thread; n < n_horizons; n += n_threads) passages[n] = 0;
    // Each thread adds up a run of moves. An odd run keeps the threads on different memory banks.
    const i32 run = n_leaves / n_threads + 1;
    const i32 begin = min(thread * run, n_leaves), end = min(begin + run, n_leaves);
    i64 sum = 0;
    for (i32 n = begin; n < end; ++n) {
        level[n] = sum;
        if (n < n_moves) sum += moves[tile[(i64)(first + n) * n_paths + path]];
    }
    const i64 before = sum_before(sum, tree);  // the inner nodes are still free
    for (i32 n = begin; n < end; ++n) level[n] += before;

    for (i32 width = n_leaves / 2; width > 1; width /= 2) {
        __syncthreads();
        for (i32 node = width + thread; node < 2 * width; node += n_threads)
            tree[node] = max(tree[2 * node], tree[2 * node + 1]);
    }
    __syncthreads();

    for (i32 start = thread; start < n_starts; start += n_threads) {
        const i32 steps = first_reach(tree, n_leaves, start, level[start] + barrier) - start;
        if (steps <= longest) atomicAdd(passages + rank[steps], 1u);
    }
    __syncthreads();

    for (i32 horizon = thread; horizon < n_horizons; horizon += n_threads) {
        u32 within = 0;
        for (i32 n = 0; n <= horizon; ++n) within += passages[n];
        accumulate(counts + (i64)horizon * n_paths + path, within);
    }
}
