// Philox4x32-10 in registers. docs/engine.md defines the stream.

constexpr u32 JUMP_STREAM = 0, RETURN_STREAM = 1, START_STREAM = 2;

struct Words {
    u32 at[4];
};

// The words of four steps of one path, from step 4 * block.
INLINE Words philox(u64 seed, u32 stream, u64 path, u32 block) {
    u32 c0 = block, c1 = stream, c2 = (u32)path, c3 = (u32)(path >> 32);
    u32 k0 = (u32)seed, k1 = (u32)(seed >> 32);
#pragma unroll
    for (int round = 0; round < 10; ++round) {
        const u32 high0 = __umulhi(c0, 0xD2511F53u), low0 = c0 * 0xD2511F53u;
        const u32 high1 = __umulhi(c2, 0xCD9E8D57u), low1 = c2 * 0xCD9E8D57u;
        c0 = high1 ^ c1 ^ k0;
        c1 = low1;
        c2 = high0 ^ c3 ^ k1;
        c3 = low0;
        k0 += 0x9E3779B9u;
        k1 += 0xBB67AE85u;
    }
    return {{c0, c1, c2, c3}};
}

// The generator alone: the probe of a device, and the floor that the benchmarks compare with.
// out[path] is the exclusive or of the path's first 4 * n_blocks jump words.
KERNEL philox_only(u64 seed, u64 first_path, i32 n_paths, i32 n_blocks, u32* out) {
    const i64 lane = thread_number();
    if (lane >= n_paths) return;
    u32 folded = 0;
#pragma unroll 1
    for (i32 block = 0; block < n_blocks; ++block) {
        const Words words = philox(seed, JUMP_STREAM, first_path + lane, block);
        folded ^= words.at[0] ^ words.at[1] ^ words.at[2] ^ words.at[3];
    }
    out[lane] = folded;
}
