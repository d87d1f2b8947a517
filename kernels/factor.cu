// Scale drawn returns by the volatility factor; gpu_wismc/model/factor.py explains it.

constexpr i32 RECENT = 4, FEEDBACK = 5, FACTOR_STATE = 6, STATE_SIZE = 10;
constexpr float MAX_SIZE = 16383.0f, ROUNDING = 12582912.0f + MAX_SIZE, RESIDUE = 1.0f / (1 << 20);
constexpr float LOWEST_LEVEL = 0.05f, HIGHEST_LEVEL = 20.0f, ANY_MOVE = 0x1p60f;

struct FactorRule {
    float fast_gain, medium_gain, slow_gain, trend_gain, usual_move;
    float intercept, fast_weight, medium_weight, slow_weight, leverage;
    float faster_weight, fastest_weight, carry;
};

// Aligned, so that four loads fetch it.
struct alignas(16) FactorStep {
    float reversal, keep, gain, scale, to_adjusted, to_move, is_counted, is_new_day;
    float faster_keep, faster_gain, fastest_keep, fastest_gain, jump_from;
};

struct FactorState {
    float level, squares, move, count, fast, medium, slow, trend, faster, fastest;

    // Division and the square root are correctly rounded, as on the CPU, unless fast math is asked for.
    INLINE void next_day(const FactorRule& rule, float feedback) {
        count = fminf(count, squares * ANY_MOVE);  // a day without a move is not counted
        const float volatility_sum = __fsqrt_rn(squares * count) * feedback;
        fast = (fast + volatility_sum * rule.fast_gain) / (count * rule.fast_gain + 1.0f);
        medium = (medium + volatility_sum * rule.medium_gain) / (count * rule.medium_gain + 1.0f);
        slow = (slow + volatility_sum * rule.slow_gain) / (count * rule.slow_gain + 1.0f);
        trend = (trend + (move * feedback - volatility_sum * rule.usual_move)) / (count * rule.trend_gain + 1.0f);
        level = fast * rule.fast_weight + medium * rule.medium_weight + slow * rule.slow_weight;
        level = fminf(fmaxf(level + trend * rule.leverage + rule.intercept, LOWEST_LEVEL), HIGHEST_LEVEL);
        squares = move = count = 0.0f;
        faster = faster * rule.carry + level * (1.0f - rule.carry);
        fastest = fastest * rule.carry + level * (1.0f - rule.carry);
    }
};

// A thread per path. All paths of a launch close their days at the same steps, so no warp diverges.
// `levels` may be null.
KERNEL apply_factor(const float* __restrict__ constants, i32* __restrict__ registers, const float* __restrict__ steps,
                    i32 n_steps, i32 n_paths, i16* __restrict__ codes, float* __restrict__ levels) {
    const i64 path = thread_number(), stride = n_paths;
    if (path >= n_paths) return;
    registers += path;
    const auto saved = [&](i32 field) { return __int_as_float(registers[(FACTOR_STATE + field) * stride]); };
    FactorState state{saved(0), saved(1), saved(2), saved(3), saved(4),
                      saved(5), saved(6), saved(7), saved(8), saved(9)};
    const FactorRule& rule = *(const FactorRule*)constants;
    const float faster_weight = rule.faster_weight, fastest_weight = rule.fastest_weight;
    const float day_weight = 1.0f - faster_weight - fastest_weight;
    float recent = __int_as_float(registers[RECENT * stride]);
    const float feedback = __int_as_float(registers[FEEDBACK * stride]);

    codes += path;
    const auto scale = [&](i32 row, i32 code) {
        const FactorStep step = ((const FactorStep*)steps)[row];
        if (step.is_new_day > 0.0f) state.next_day(rule, feedback);
        const float drawn = (float)code - MAX_SIZE;
        const float mean = state.level * day_weight + state.faster * faster_weight + state.fastest * fastest_weight;
        const float level = fminf(mean, HIGHEST_LEVEL);
        if (levels) levels[row * stride + path] = level;
        const float whole = drawn - recent * step.reversal;
        const float body = fminf(fmaxf(whole, -step.jump_from), step.jump_from);
        const float unbounded = body * step.scale * level + (whole - body) * step.scale;
        recent = recent * step.keep + (drawn * step.gain + RESIDUE);
        const float size = fminf(fmaxf(unbounded, -MAX_SIZE), MAX_SIZE);
        codes[row * stride] = (i16)__float_as_int(size + ROUNDING);
        const float adjusted = size * step.to_adjusted;
        state.squares += adjusted * adjusted;
        state.move += size * step.to_move;
        state.count += step.is_counted;
        const float taken_in = fmaxf(fabsf(size), RESIDUE);
        state.faster = state.faster * step.faster_keep + taken_in * (feedback * step.faster_gain);
        state.fastest = state.fastest * step.fastest_keep + taken_in * (feedback * step.fastest_gain);
    };
    for (i32 first = 0; first < n_steps; first += LOADS) {
        i32 code[LOADS];
#pragma unroll
        for (i32 n = 0; n < LOADS; ++n) code[n] = codes[min(first + n, n_steps - 1) * stride];
#pragma unroll
        for (i32 n = 0; n < LOADS; ++n)
            if (first + n < n_steps) scale(first + n, code[n]);
    }

    registers[RECENT * stride] = __float_as_int(recent);
    const float fields[] = {state.level, state.squares, state.move,  state.count,  state.fast,
                            state.medium, state.slow,    state.trend, state.faster, state.fastest};
#pragma unroll
    for (i32 field = 0; field < STATE_SIZE; ++field)
        registers[(FACTOR_STATE + field) * stride] = __float_as_int(fields[field]);
}
