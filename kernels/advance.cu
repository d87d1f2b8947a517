// Start paths, and advance them in lockstep: a thread per path, and one time step per iteration.

constexpr i32 STATE = 0, PENDING = 1, INDEX = 2, OLDEST = 3;
constexpr i32 ONE_STEP = 128;  // pending = steps_left * ONE_STEP + next_state
constexpr i32 N_SLOTS = 736, MAX_CODE = 16383;
constexpr i32 SCALE_BITS = 16;
constexpr i32 HEADER_WORDS = 12, MAX_STATES = 64, MAX_EDGES = 64;

// One step's row of the intraday seasonality; backends/base.py explains it. One load fetches it.
struct alignas(16) SeasonalRow {
    float keep, add;
    i32 factor, table;
};

// The first place from `first` to `last` whose entry is not below the value; or else `last`.
template <typename T> INLINE i32 lower_bound(const T* entries, i32 first, i32 last, T value) {
    while (first < last) {
        const i32 middle = first + (last - first) / 2;
        if (value > entries[middle]) first = middle + 1;
        else last = middle;
    }
    return first;
}

// `bounds` has the first lane of each pool, and then the first column of each; both rows end with a stop.
KERNEL begin_paths(const i32* pool_registers, const i64* pool_window, const u32* thresholds, i32 pool_size,
                   const i32* bounds, i32 n_pools, i32 register_rows, i32 window_rows, u64 seed, u64 first_path,
                   i32 n_paths, i32* registers, i64* window) {
    const i64 lane = thread_number();
    if (lane >= n_paths) return;
    const i32* columns = bounds + n_pools + 1 + lower_bound(bounds + 1, 0, n_pools - 1, (i32)lane + 1);
    const u32 word = philox(seed, START_STREAM, first_path + lane, 0).at[0];
    const i32 column = lower_bound(thresholds, columns[0], columns[1] - 1, word);
    for (i64 row = 0; row < register_rows; ++row)
        registers[row * n_paths + lane] = pool_registers[row * pool_size + column];
    for (i64 row = 0; row < window_rows; ++row)
        window[row * n_paths + lane] = pool_window[row * pool_size + column];
}

// What differs between the models of one launch, besides their tables. Each `_at` is a place in an array.
struct Header {
    i32 n_bins, offsets_at, outcomes_at, emission_at, first_step;
    i32 memory, squares_at, decays_at, n_decays, weights_at, n_weights;
    float gain;
};

// The tables that every step reads, packed in one array of 32-bit words so that one loop can stage them: the header,
// squares, edges (padded with infinity), the int16 guide, then cell offsets and (threshold, outcome) pairs.
struct Tables {
    const Header header;
    const float* squares;
    const float* edges;
    const i16* guide;
    const i32* offsets;
    const u32* outcomes;

    INLINE Tables(const u32* packed)
        : header(*(const Header*)packed),
          squares((const float*)packed + HEADER_WORDS),
          edges(squares + MAX_STATES),
          guide((const i16*)(edges + MAX_EDGES)),
          offsets((const i32*)packed + header.offsets_at),
          outcomes(packed + header.outcomes_at) {}

    // The outcome of a word that the guide leaves open. The cell's last threshold stops every word.
    INLINE i32 search(i32 cell, i32 skip, u32 word) const {
        // Tables that fit shared memory are small enough for the guide to skip earlier cells as well.
        const u32* pair = outcomes + 2 * (SHARED_TABLES ? skip : offsets[cell] + skip);
#pragma unroll 1
        while (word > pair[0]) pair += 2;
        return pair[1];
    }
};

// -1 where the index is below the edge, else 0. A sign bit takes two instructions to count, and no branch.
INLINE i32 below(float index, float edge) { return __float_as_int(index - edge) >> 31; }

// Counts the edges at or below the index.
struct Binner {
#if FEW_EDGES
    float edge[4];
    INLINE Binner(const float* edges) : edge{edges[0], edges[1], edges[2], edges[3]} {}
    INLINE i32 operator()(float index) const {
        return 4 + below(index, edge[0]) + below(index, edge[1]) + below(index, edge[2]) + below(index, edge[3]);
    }
#else
    const float* edges;
    float quarter[3];
    INLINE Binner(const float* edges) : edges(edges), quarter{edges[15], edges[31], edges[47]} {}
    INLINE i32 operator()(float index) const {
        i32 bin = 16 * (3 + below(index, quarter[0]) + below(index, quarter[1]) + below(index, quarter[2]));
#pragma unroll
        for (i32 half = 8; half > 0; half /= 2) bin += index >= edges[bin + half - 1] ? half : 0;
        return bin;
    }
#endif
};

// One path's windowed index; gpu_wismc/model/index.py explains it.
struct Window {
    i64* rows;  // this path's column: the total, then (time, total) at each remembered jump
    i64 stride;
    const i64* decays;
    const float* weights;
    i32 n_decays, n_weights, memory, oldest;
    i64 total;

    static INLINE i64 decay(i64 total, u32 factor) {
        return (total >> 31) * factor + (i64)((u64)((u32)total & 0x7FFFFFFFu) * factor >> 31);
    }

    // The index at a jump. The oldest sojourn is then forgotten.
    INLINE float close_sojourn(i64 step) {
        i64* time = rows + (1 + 2 * oldest) * stride;
        const i64 gap = step - time[0];
        const i32 entry = gap < n_decays ? (i32)gap : n_decays - 1;
        const float weight = n_weights ? weights[entry] : (float)(gap << 31);
        const float index = (float)(total - decay(time[stride], (u32)decays[entry])) / weight;
        if (memory) {
            time[0] = step;
            time[stride] = total;
            oldest = oldest + 1 < memory ? oldest + 1 : 0;
        }
        return index;
    }
};

// The stratum of a cell's real returns that a word picks; see gpu_wismc/model/emission.py.
INLINE i32 return_slot(u32 word) {
    const i32 draw = word >> 16;
    return max(max(draw >> 8, (draw >> 4) - 3600), draw - 64800);
}

// Take n_steps from `step`, a multiple of 4. Compile with --fmad=false: a fused multiply-add in the
// index would round differently from the CPU, and one different bin forks a path.
// The lanes hold the paths for each model in turn, and then all that again, each time segment_steps further on.
// In global memory `packed` has a row of n_packed words for each model; or for each resampled kernel, which changes at
// each multiple of paths_each.
KERNEL advance_paths(const u32* __restrict__ packed, i32 n_packed, u64 paths_each, i32 guide_bits,
                     const i64* __restrict__ fixed_squares, const i64* __restrict__ decays,
                     const float* __restrict__ weights, const i16* __restrict__ emission, u64 seed, u64 first_path,
                     i32 n_paths, i32 n_models, i32 n_lanes, i64 step, i32 segment_steps, i32 n_steps, i32* registers,
                     i64* windows, i8* __restrict__ states, i16* __restrict__ drawn,
                     const i32* __restrict__ seasonal_rows) {
#if SHARED_TABLES
    DYNAMIC_SHARED(shared);
    u32* staged = (u32*)shared;
    for (i32 at = threadIdx.x; at < n_packed; at += blockDim.x) staged[at] = packed[at];
    __syncthreads();
#endif
    const i64 lane = thread_number(), stride = n_lanes;
    if (lane >= n_lanes) return;
    const u32 copy = (u32)lane / (u32)n_paths, own = (u32)lane - copy * n_paths, segment = copy / (u32)n_models;
    step += (i64)segment * segment_steps;
#if SHARED_TABLES
    const Tables tables(staged);
#else
    const Tables tables(packed + (copy - segment * n_models + (first_path % paths_each + own) / paths_each) * n_packed);
#endif
    const Header& model = tables.header;
    if (step < model.first_step) {  // another model of the launch has a longer burn-in
        n_steps = (i32)max(step + n_steps - model.first_step, (i64)0);
        step = model.first_step;
    }
    emission += model.emission_at;

    const Binner bin_of(tables.edges);
    i32 state = registers[STATE * stride + lane], pending = registers[PENDING * stride + lane];
    float index = __int_as_float(registers[INDEX * stride + lane]);
#if WINDOWED
    Window window{windows + lane, stride, decays + model.decays_at, weights + model.weights_at, model.n_decays,
                  model.n_weights, model.memory, registers[OLDEST * stride + lane], windows[lane]};
    const u32 step_decay = (u32)window.decays[1];
    fixed_squares += model.squares_at;
#endif
    states += lane;
#if DRAWN
    drawn += lane;
#endif

    // Returns the step's cell.
    const auto take_step = [&](u32 word, const SeasonalRow& season) {
        const bool jumps = pending < ONE_STEP;
        state = jumps ? pending : state;
#if WINDOWED
        if (jumps) index = window.close_sojourn(step);
        window.total = Window::decay(window.total, step_decay) + fixed_squares[state];
        ++step;
#elif CLOCKED
        index = index * season.keep + season.add;
#endif
        const i32 cell = state * model.n_bins + bin_of(index);
        // One funnel shift gives cell << guide_bits | the word's top bits.
        // Every lane looks up: some lane of a warp always jumps, and a branch would only add work.
        const i32 entry = tables.guide[__funnelshift_l(word, cell, guide_bits)];
        pending = jumps ? entry : pending;
        if (pending < 0) pending = tables.search(cell, ~pending, word);
        pending -= ONE_STEP;
#if !WINDOWED
        index += model.gain * (tables.squares[state] - index);
#endif
        *states = (i8)state;
        states += stride;
        return cell;
    };

    // Up to four steps. Their loads from global memory are issued together, so that the thread waits only once.
    const u64 path = first_path + own;
    const auto take_steps = [&](u32 block, i32 count) {
        SeasonalRow season[4] = {};
#if CLOCKED
#pragma unroll
        for (i32 n = 0; n < 4; ++n)
            if (n < count) season[n] = ((const SeasonalRow*)seasonal_rows)[n];
        seasonal_rows += 4 * sizeof(SeasonalRow) / sizeof(i32);
#endif
        const Words words = philox(seed, JUMP_STREAM, path, block);
        i32 cell[4] = {};
#pragma unroll
        for (i32 n = 0; n < 4; ++n)
            if (n < count) cell[n] = take_step(words.at[n], season[n]);
#if DRAWN
        const Words return_words = philox(seed, RETURN_STREAM, path, block);
        i32 code[4];
#pragma unroll
        for (i32 n = 0; n < 4; ++n)
            code[n] = emission[season[n].table + cell[n] * N_SLOTS + return_slot(return_words.at[n])];
#pragma unroll
        for (i32 n = 0; n < 4; ++n, drawn += stride) {
            constexpr i32 CENTRE = (MAX_CODE << SCALE_BITS) + (1 << (SCALE_BITS - 1));
            const i32 scaled = (code[n] - MAX_CODE) * season[n].factor + CENTRE;
            if (n < count) *drawn = (i16)(CLOCKED ? scaled >> SCALE_BITS : code[n]);
        }
#endif
    };

    u32 block = (u32)(step >> 2);
#pragma unroll 1
    for (i32 left = n_steps; left >= 4; left -= 4, ++block) take_steps(block, 4);
    if (n_steps & 3) take_steps(block, n_steps & 3);

    registers[STATE * stride + lane] = state;
    registers[PENDING * stride + lane] = pending;
    registers[INDEX * stride + lane] = __float_as_int(index);
#if WINDOWED
    registers[OLDEST * stride + lane] = window.oldest;
    windows[lane] = window.total;
#endif
}
