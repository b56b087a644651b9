/* Plain loops, which the compiler vectorises once for each instruction set. */
#include "loops.h"

#include "level_loops.h"
#include "merge_loops.h"
#include "row_loops.h"

size_t scratch_bytes(size_t channels) {
    /* A block of floats or a LONG_STRIP of doubles, and a row more, as the last tile reaches past them. */
    return (BLOCK + 1) * sizeof(float) * (channels + TILE_FLOATS);
}

INLINE bool run(loop_name name, const loop_call *call, instruction_set set) {
    switch (name) {
    case UNPACK_LEVELS:
        return unpack_levels(call);
    case SUM_LEVELS:
        return sum_levels(call, set);
    case PUT_ROWS:
        return put_rows(call);
    case MULTIPLY_GROUPS:
        return multiply_groups(call, set);
    case MERGE_GROUPS:
        return merge_groups(call);
    default:
        return sum_runs(call, set);
    }
}

#if defined(__GNUC__) && defined(__x86_64__)
__attribute__((target("avx2,fma,popcnt"))) static bool run_avx2(loop_name name, const loop_call *call) {
    return run(name, call, AVX2);
}

__attribute__((target("fma,avx512f,avx512bw,avx512dq,avx512vl,avx512vpopcntdq"))) static bool
run_avx512(loop_name name, const loop_call *call) {
    return run(name, call, AVX512);
}

instruction_set best_instruction_set(void) {
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("avx512vpopcntdq");
    return wide ? AVX512 : __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? AVX2 : BASELINE;
}

bool run_loop(loop_name name, const loop_call *call, instruction_set set) {
    return set == AVX512 ? run_avx512(name, call)
           : set == AVX2 ? run_avx2(name, call)
                         : run(name, call, BASELINE);
}
#else
instruction_set best_instruction_set(void) {
    return BASELINE;
}

bool run_loop(loop_name name, const loop_call *call, instruction_set set) {
    (void)set;
    return run(name, call, BASELINE);
}
#endif
