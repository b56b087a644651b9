/* Plain loops, which the compiler vectorises once for each instruction set. */
#include "_loops.h"

#include <stdint.h>
#include <string.h>

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#define VECTOR_LOOP _Pragma("GCC unroll 4")
#else
#define INLINE static inline
#define VECTOR_LOOP
#endif

/* A tile of the Gram matrix stays in registers, and this many words of dither in the nearest cache. */
enum { TILE_HEIGHT = 4, TILE_FLOATS = 16, TILE_DOUBLES = 8, WORDS = 256, STRIP = BLOCK / 4 };
enum { HALF_STEP = 8192 };

typedef struct {
    size_t first, stop;
} row_range;

size_t scratch_bytes(size_t channels) {
    /* A block of floats or twice STRIP rows of doubles, and a row more, as the last tile reaches past the
     * end. */
    return (BLOCK + 1) * sizeof(float) * (channels + TILE_FLOATS);
}

INLINE size_t least(size_t a, size_t b) {
    return a < b ? a : b;
}

INLINE bool all_below(const uint64_t *indices, size_t count, size_t limit) {
    uint64_t beyond = 0;
    for (size_t at = 0; at < count; at++) {
        beyond += indices[at] >= limit;
    }
    return beyond == 0;
}

INLINE uint8_t count_chosen(const loop_call *call, size_t block) {
    const uint8_t *chosen = (const uint8_t *)call->arrays[2] + block * BLOCK;
    uint8_t count = 0;
    for (size_t row = 0; row < BLOCK; row++) {
        count += chosen[row] != 0;
    }
    return count;
}

/* Four levels from each of these bytes of a block. The draws are those of dither.py. */
INLINE void unpack_bytes(const uint8_t *codes, const uint64_t *state, size_t first, size_t stop,
                         float *restrict levels) {
    const uint64_t gamma = 0x9E3779B97F4A7C15U, lanes = 0x0001000100010001U;
    union {
        uint64_t words[WORDS];
        int16_t places[4 * WORDS];
    } some;
    some.words[0] = 3;
    const size_t big_endian_flip = (size_t)some.places[3];
    for (; first < stop; first += WORDS) {
        const size_t count = least(stop - first, WORDS);
        for (size_t k = 0; k < count; k++) {
            uint64_t spread = codes[first + k] ^ 0xAAU;
            spread |= spread << 28U;
            some.words[k] = (spread << 14U | spread << 28U) & 0xC000 * lanes;
        }
        if (state == NULL) {
            for (size_t k = 0; k < count; k++) {
                some.words[k] |= HALF_STEP * lanes;
            }
        } else {
            uint64_t counter = *state + first * gamma;
            for (size_t k = 0; k < count; k++) {
                uint64_t word = counter += gamma;
                word = (word ^ word >> 30U) * 0xBF58476D1CE4E5B9U;
                word = (word ^ word >> 27U) * 0x94D049BB133111EBU;
                some.words[k] |= (word ^ word >> 31U) & 0x3FFF * lanes;
            }
        }
        for (size_t k = 0; k < 4 * count; k++) {
            levels[4 * first + k] = some.places[k ^ big_endian_flip];
        }
    }
}

/* A block's levels from its first chosen row to its last, with zeros in the other rows between. */
INLINE row_range unpack_block(const loop_call *call, size_t block, float *levels) {
    const size_t channels = call->length['c'];
    const uint8_t *codes = (const uint8_t *)call->arrays[0] + block * channels * (BLOCK / 4);
    const uint64_t *state = call->length['s'] ? (const uint64_t *)call->arrays[1] + block : NULL;
    const uint8_t *chosen = (const uint8_t *)call->arrays[2] + block * BLOCK;
    row_range rows = {0, BLOCK};
    while (rows.first < rows.stop && !chosen[rows.stop - 1]) {
        rows.stop--;
    }
    while (rows.first < rows.stop && !chosen[rows.first]) {
        rows.first++;
    }
    unpack_bytes(codes, state, rows.first * channels / 4, (rows.stop * channels + 3) / 4, levels);
    if (memchr(chosen + rows.first, 0, rows.stop - rows.first) != NULL) {
        for (size_t row = rows.first; row < rows.stop; row++) {
            if (!chosen[row]) {
                memset(levels + row * channels, 0, channels * sizeof(float));
            }
        }
    }
    return rows;
}

INLINE bool unpack_levels(const loop_call *call) {
    const size_t channels = call->length['c'];
    for (size_t block = 0; block < call->length['b']; block++) {
        float *levels = (float *)call->arrays[3] + block * BLOCK * channels;
        const row_range rows = unpack_block(call, block, levels);
        memset(levels, 0, rows.first * channels * sizeof(float));
        memset(levels + rows.stop * channels, 0, (BLOCK - rows.stop) * channels * sizeof(float));
    }
    return true;
}

/* Over `count` rows that lie `stride` apart: the sums of products of the first TILE_HEIGHT entries in `down`
 * with the first `width` in `across`. Each row of sums has a name, or compilers would not keep them in
 * registers. */
#define MULTIPLY_TILE(name, type, width)                                                                     \
    INLINE void name(const type *down, const type *across, size_t stride, size_t count,                      \
                     type tile[][width]) {                                                                   \
        type a[width] = {0}, b[width] = {0}, c[width] = {0}, d[width] = {0};                                 \
        for (const type *end = down + count * stride; down != end; down += stride, across += stride) {       \
            VECTOR_LOOP for (size_t j = 0; j < (width); j++) {                                               \
                a[j] += down[0] * across[j];                                                                 \
                b[j] += down[1] * across[j];                                                                 \
                c[j] += down[2] * across[j];                                                                 \
                d[j] += down[3] * across[j];                                                                 \
            }                                                                                                \
        }                                                                                                    \
        memcpy(tile[0], a, sizeof a);                                                                        \
        memcpy(tile[1], b, sizeof b);                                                                        \
        memcpy(tile[2], c, sizeof c);                                                                        \
        memcpy(tile[3], d, sizeof d);                                                                        \
    }
MULTIPLY_TILE(multiply_floats, float, TILE_FLOATS)
MULTIPLY_TILE(multiply_doubles, double, TILE_DOUBLES)

/* Adds to the lower triangle of `gram`, and to some entries above it. */
INLINE void sum_block(const float *levels, size_t channels, size_t count, const double *gain, double *sums,
                      double *squares, double *restrict gram) {
    for (size_t left = 0; left < channels; left += TILE_FLOATS) {
        const size_t width = least(channels - left, TILE_FLOATS);
        float total[TILE_FLOATS] = {0}, tile[TILE_HEIGHT][TILE_FLOATS];
        for (const float *row = levels; row != levels + count * channels; row += channels) {
            VECTOR_LOOP for (size_t j = 0; j < TILE_FLOATS; j++) {
                total[j] += row[left + j];
            }
        }
        for (size_t top = left; top < channels; top += TILE_HEIGHT) {
            multiply_floats(levels + top, levels + left, channels, count, tile);
            for (size_t i = top; i < least(top + TILE_HEIGHT, channels); i++) {
                for (size_t j = 0; j < width; j++) {
                    gram[i * channels + left + j] += tile[i - top][j] * gain[i] * gain[left + j];
                }
                if (i < left + width) {
                    sums[i] = total[i - left];
                    squares[i] = tile[i - top][i - left];
                }
            }
        }
    }
}

INLINE int64_t count_ones(uint64_t word) {
    /* Compilers know this, and use the processor's instruction where there is one. */
    word -= word >> 1U & 0x5555555555555555U;
    word = (word & 0x3333333333333333U) + (word >> 2U & 0x3333333333333333U);
    return (int64_t)(((word + (word >> 4U)) & 0x0F0F0F0F0F0F0F0FU) * 0x0101010101010101U >> 56U);
}

/* Four rows of `channels` words: the high bits of a channel's codes in two, then the low bits in two.
 * Rows come in another order than in the block, the same for every channel. Those not chosen give zeros. */
INLINE void split_planes(const uint8_t *codes, const uint8_t *chosen, size_t channels,
                         uint8_t *restrict columns, uint64_t *restrict planes) {
    /* Four rows fill whole bytes, so the block is a table of BLOCK / 4 lines of `channels` bytes. */
    enum { LINES = BLOCK / 4, PARTS = LINES / 8 };
    const uint64_t even = 0x5555555555555555U;
    uint8_t kept[LINES];
    for (size_t line = 0; line < LINES; line++) {
        const uint8_t *four = chosen + 4 * line;
        kept[line] = (uint8_t)(3 * (four[0] + 4 * four[1] + 16 * four[2] + 64 * four[3]));
    }
    for (size_t column = 0; column < channels; column++) {
        for (size_t line = 0; line < LINES; line++) {
            columns[column * LINES + line] = codes[line * channels + column];
        }
    }
    for (size_t j = 0; j < channels; j++) {
        uint64_t words[PARTS] = {0}, other[PARTS];
        for (size_t row = 0, entry = j; row < 4; row++, entry += channels) {
            memcpy(other, columns + entry / 4 * LINES, LINES);
            for (size_t k = 0; k < PARTS; k++) {
                words[k] |= (other[k] >> 2 * (entry % 4) & 0x0303030303030303U) << 2 * row;
            }
        }
        memcpy(other, kept, LINES);
        for (size_t k = 0; k < 2; k++) {
            const uint64_t a = words[k] & other[k], b = words[k + 2] & other[k + 2];
            planes[k * channels + j] = (a >> 1U & even) | (b & ~even);
            planes[(k + 2) * channels + j] = (a & even) | (b << 1U & ~even);
        }
    }
}

/* As sum_block, with no dither. A level is then HALF_STEP·(2h + l), where h and l are its code's bits as ±1,
 * and a sum of products of such signs follows from the number of bits that differ. */
INLINE void count_block(const loop_call *call, size_t block, const double *gain, double *sums,
                        double *squares, double *restrict gram) {
    const size_t channels = call->length['c'];
    const uint8_t *chosen = (const uint8_t *)call->arrays[2] + block * BLOCK;
    uint64_t *planes = call->scratch;
    split_planes((const uint8_t *)call->arrays[0] + block * channels * (BLOCK / 4), chosen, channels,
                 (uint8_t *)(planes + 4 * channels), planes);
    const uint64_t *h0 = planes, *h1 = h0 + channels, *l0 = h1 + channels, *l1 = l0 + channels;
    const int64_t rows = count_chosen(call, block);
    for (size_t i = 0; i < channels; i++) {
        const int64_t high = count_ones(h0[i]) + count_ones(h1[i]),
                      low = count_ones(l0[i]) + count_ones(l1[i]);
        const int64_t inner = count_ones(h0[i] ^ l0[i]) + count_ones(h1[i] ^ l1[i]);
        sums[i] = HALF_STEP * (double)(4 * high + 2 * low - 3 * rows);
        squares[i] = (double)HALF_STEP * HALF_STEP * (double)(9 * rows - 8 * inner);
        const double scale = gain[i] * HALF_STEP * HALF_STEP;
        /* Past the diagonal, to the end of a vector. */
        const size_t width = least((i | 7U) + 1, channels);
        for (size_t j = 0; j < width; j++) {
            const int64_t highs = count_ones(h0[i] ^ h0[j]) + count_ones(h1[i] ^ h1[j]);
            const int64_t lows = count_ones(l0[i] ^ l0[j]) + count_ones(l1[i] ^ l1[j]);
            const int64_t mixed = count_ones(h0[i] ^ l0[j]) + count_ones(h1[i] ^ l1[j]) +
                                  count_ones(l0[i] ^ h0[j]) + count_ones(l1[i] ^ h1[j]);
            gram[i * channels + j] += (double)(9 * rows - 8 * highs - 4 * mixed - 2 * lows) * scale * gain[j];
        }
    }
}

INLINE void mirror(double *lower, size_t channels) {
    for (size_t i = 0; i < channels; i++) {
        for (size_t j = 0; j < i; j++) {
            lower[j * channels + i] = lower[i * channels + j];
        }
    }
}

INLINE bool sum_levels(const loop_call *call) {
    const size_t channels = call->length['c'], size = channels * channels;
    const double *gain = call->arrays[3];
    const uint64_t *owner = call->arrays[4];
    double *sums = call->arrays[5], *squares = call->arrays[6], *gram = call->arrays[7];
    for (size_t block = 0, at = 0; block < call->length['b']; block++, at += channels) {
        if (owner[block] >= call->length['g']) {
            return false;
        }
        if (call->length['s']) {
            const row_range rows = unpack_block(call, block, call->scratch);
            sum_block((float *)call->scratch + rows.first * channels, channels, rows.stop - rows.first,
                      gain + at, sums + at, squares + at, gram + owner[block] * size);
        } else {
            count_block(call, block, gain + at, sums + at, squares + at, gram + owner[block] * size);
        }
    }
    for (size_t group = 0; group < call->length['g']; group++) {
        mirror(gram + group * size, channels);
    }
    return true;
}

INLINE void put_block(const loop_call *call, size_t block, size_t place) {
    const uint64_t *run = (const uint64_t *)call->arrays[9] + place;
    double *restrict values = (double *)call->arrays[10] + place * call->length['w'];
    const size_t channels = call->length['c'], width = call->length['w'], at = block * channels;
    const uint8_t *chosen = (const uint8_t *)call->arrays[2] + block * BLOCK;
    const double *base = (const double *)call->arrays[3] + at, *gain = (const double *)call->arrays[4] + at;
    const double *noise = (const double *)call->arrays[5] + at;
    const uint64_t *columns = (const uint64_t *)call->arrays[7] + at;
    const row_range rows = unpack_block(call, block, call->scratch);
    bool adjacent = true;
    for (size_t j = 0; j < channels; j++) {
        adjacent = adjacent && columns[j] == columns[0] + j;
    }
    for (size_t row = rows.first; row < rows.stop; row++) {
        if (!chosen[row]) {
            continue;
        }
        const float *levels = (const float *)call->scratch + row * channels;
        double *restrict noises = (double *)call->arrays[11] + *run++ * width;
        size_t j = 0;
        /* Four at a time, since an array's sensors are mostly too narrow for a longer vector. */
        for (; adjacent && j + 4 <= channels; j += 4) {
            double four[4];
            for (size_t k = 0; k < 4; k++) {
                four[k] = levels[j + k] * gain[j + k] + base[j + k];
            }
            memcpy(values + columns[j], four, sizeof four);
            memcpy(noises + columns[j], noise + j, sizeof four);
        }
        for (; j < channels; j++) {
            values[columns[j]] = levels[j] * gain[j] + base[j];
            noises[columns[j]] = noise[j];
        }
        values += width;
    }
}

INLINE bool put_rows(const loop_call *call) {
    const size_t blocks = call->length['b'], length = call->length['n'];
    const uint64_t *places = call->arrays[6], *order = call->arrays[8];
    if (!all_below(call->arrays[7], blocks * call->length['c'], call->length['w']) ||
        !all_below(call->arrays[9], length, call->length['r']) || !all_below(order, blocks, blocks)) {
        return false;
    }
    for (size_t at = 0; at < blocks; at++) {
        const uint64_t block = order[at];
        if (places[block] > length || count_chosen(call, block) > length - places[block]) {
            return false;
        }
        put_block(call, block, places[block]);
    }
    return true;
}

/* Centres `count` rows, with 0 for a missing value, and sums them and their squares. */
INLINE void sum_run(const double *values, const double *centre, size_t channels, size_t count,
                    double *restrict centred, double *restrict sums, double *restrict squares) {
    memset(sums, 0, channels * sizeof(double));
    memset(squares, 0, channels * sizeof(double));
    for (size_t row = 0; row < count; row++, values += channels, centred += channels) {
        for (size_t j = 0; j < channels; j++) {
            const double offset = values[j] - centre[j], y = offset == offset ? offset : 0;
            centred[j] = y;
            sums[j] += y;
            squares[j] += y * y;
        }
    }
}

INLINE bool sum_runs(const loop_call *call) {
    const size_t channels = call->length['c'], runs = call->length['r'], length = call->length['n'];
    const double *values = call->arrays[0], *noise = call->arrays[1], *centres = call->arrays[4];
    const uint64_t *firsts = call->arrays[2], *owner = call->arrays[3];
    double *centred = call->arrays[5], *restrict sums = call->arrays[6], *restrict squares = call->arrays[7];
    double *restrict group_sums = call->arrays[8], *restrict group_noise = call->arrays[9];
    for (size_t run = 0, at = 0; run < runs; run++, at += channels) {
        const uint64_t first = firsts[run], stop = run + 1 < runs ? firsts[run + 1] : length;
        if (first > stop || stop > length || owner[run] >= call->length['g']) {
            return false;
        }
        const size_t group = owner[run] * channels, from = first * channels, count = stop - first;
        sum_run(values + from, centres + group, channels, count, centred + from, sums + at, squares + at);
        for (size_t j = 0; j < channels; j++) {
            const double weighed = (double)count * noise[at + j];
            squares[at + j] -= weighed / 2;
            group_sums[group + j] += sums[at + j];
            group_noise[group + j] += weighed;
        }
    }
    return true;
}

/* Adds the product of a transposed with b, or just its lower triangle if they are the same. */
INLINE void multiply_strip(const double *a, const double *b, size_t channels, size_t count,
                           double *restrict product) {
    double tile[TILE_HEIGHT][TILE_DOUBLES];
    for (size_t left = 0; left < channels; left += TILE_DOUBLES) {
        for (size_t top = a == b ? left : 0; top < channels; top += TILE_HEIGHT) {
            multiply_doubles(a + top, b + left, channels, count, tile);
            for (size_t i = 0; i < least(TILE_HEIGHT, channels - top); i++) {
                double *to = product + (top + i) * channels + left;
                if (left + TILE_DOUBLES <= channels) {
                    VECTOR_LOOP for (size_t j = 0; j < TILE_DOUBLES; j++) {
                        to[j] += tile[i][j];
                    }
                } else {
                    for (size_t j = 0; j < channels - left; j++) {
                        to[j] += tile[i][j];
                    }
                }
            }
        }
    }
}

INLINE bool multiply_groups(const loop_call *call) {
    const size_t channels = call->length['c'], groups = call->length['g'], length = call->length['n'];
    const double *a = call->arrays[0], *b = call->arrays[1];
    const uint64_t *starts = call->arrays[2];
    /* Copies are aligned, and a tile may reach past their end. */
    double *left = call->scratch, *right = left + STRIP * channels;
    for (size_t group = 0; group < groups; group++) {
        const uint64_t stop = group + 1 < groups ? starts[group + 1] : length;
        if (stop > length) {
            return false;
        }
        double *product = (double *)call->arrays[3] + group * channels * channels;
        memset(product, 0, channels * channels * sizeof(double));
        for (uint64_t row = starts[group]; row < stop; row += a == b ? 2 * STRIP : STRIP) {
            const size_t count = least(stop - row, a == b ? 2 * STRIP : STRIP);
            memcpy(left, a + row * channels, count * channels * sizeof(double));
            if (a != b) {
                memcpy(right, b + row * channels, count * channels * sizeof(double));
            }
            multiply_strip(left, a == b ? left : right, channels, count, product);
        }
        if (a == b) {
            mirror(product, channels);
        }
    }
    return true;
}

INLINE bool run(loop_name name, const loop_call *call) {
    switch (name) {
    case UNPACK_LEVELS:
        return unpack_levels(call);
    case SUM_LEVELS:
        return sum_levels(call);
    case PUT_ROWS:
        return put_rows(call);
    case MULTIPLY_GROUPS:
        return multiply_groups(call);
    default:
        return sum_runs(call);
    }
}

#if defined(__GNUC__) && defined(__x86_64__)
__attribute__((target("avx2,popcnt"))) static bool run_avx2(loop_name name, const loop_call *call) {
    return run(name, call);
}

__attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx512vpopcntdq"))) static bool
run_avx512(loop_name name, const loop_call *call) {
    return run(name, call);
}

instruction_set best_instruction_set(void) {
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("avx512vpopcntdq");
    return wide ? AVX512 : __builtin_cpu_supports("avx2") ? AVX2 : BASELINE;
}

bool run_loop(loop_name name, const loop_call *call, instruction_set set) {
    return set == AVX512 ? run_avx512(name, call) : set == AVX2 ? run_avx2(name, call) : run(name, call);
}
#else
instruction_set best_instruction_set(void) {
    return BASELINE;
}

bool run_loop(loop_name name, const loop_call *call, instruction_set set) {
    (void)set;
    return run(name, call);
}
#endif
