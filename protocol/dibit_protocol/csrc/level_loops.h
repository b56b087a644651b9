/* Loops over the coded blocks of decoded.py. The first three arrays are `codes`, `states` and `chosen`. */
#ifndef DIBIT_LEVEL_LOOPS_H
#define DIBIT_LEVEL_LOOPS_H

#include "tiles.h"

/* This many words of dither stay in the nearest cache. */
enum { WORDS = 256 };
/* An array's sensors are mostly too narrow for a vector of more than a few channels. */
enum { FEW = 4 };
enum { HALF_STEP = 8192 };

typedef struct {
    size_t first, stop;
} row_range;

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

/* Adds to the lower triangle of `gram`, and to some entries above it. */
INLINE void sum_block(const float *levels, size_t channels, size_t count, const double *gain, double *sums,
                      double *squares, double *restrict gram, instruction_set set) {
    for (size_t left = 0; left < channels; left += TILE_FLOATS) {
        const size_t width = least(channels - left, TILE_FLOATS);
        float total[TILE_FLOATS] = {0}, tile[TILE_HEIGHT][TILE_FLOATS] = {{0}};
        for (const float *row = levels; row != levels + count * channels; row += channels) {
            VECTOR_LOOP for (size_t j = 0; j < TILE_FLOATS; j++) {
                total[j] += row[left + j];
            }
        }
        for (size_t top = left; top < channels; top += tile_height(set)) {
            multiply_floats(levels + top, levels + left, channels, count, tile, set);
            for (size_t i = top; i < least(top + tile_height(set), channels); i++) {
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

/* `planes` is shaped (4, channels): the high bits of a channel's codes in two words, then the low in two.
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
 * and over n rows a sum of products of two such signs is n − 2·(the number of bits that differ). So for two
 * channels, the sum of (2h + l)·(2h' + l') is 9n − 8·highs − 4·mixed − 2·lows. */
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

INLINE bool sum_levels(const loop_call *call, instruction_set set) {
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
                      gain + at, sums + at, squares + at, gram + owner[block] * size, set);
        } else {
            count_block(call, block, gain + at, sums + at, squares + at, gram + owner[block] * size);
        }
    }
    for (size_t group = 0; group < call->length['g']; group++) {
        mirror(gram + group * size, channels);
    }
    return true;
}

/* Writes `count` channels of a block, from number `first` on, which lie side by side in the table. */
INLINE void put_channels(const loop_call *call, size_t block, row_range rows, size_t first, size_t count) {
    const size_t channels = call->length['c'], width = call->length['w'], at = block * channels + first;
    const size_t place = ((const uint64_t *)call->arrays[6])[block],
                 column = ((const uint64_t *)call->arrays[7])[at];
    const uint8_t *chosen = (const uint8_t *)call->arrays[2] + block * BLOCK;
    const uint64_t *run = (const uint64_t *)call->arrays[9] + place;
    const float *levels = (const float *)call->scratch + first;
    double *values = (double *)call->arrays[10] + place * width + column,
           *noises = (double *)call->arrays[11] + column;
    double base[FEW], gain[FEW], noise[FEW], value[FEW];
    memcpy(base, (const double *)call->arrays[3] + at, count * sizeof(double));
    memcpy(gain, (const double *)call->arrays[4] + at, count * sizeof(double));
    memcpy(noise, (const double *)call->arrays[5] + at, count * sizeof(double));
    for (size_t row = rows.first; row < rows.stop; row++) {
        if (chosen[row]) {
            for (size_t j = 0; j < count; j++) {
                value[j] = levels[row * channels + j] * gain[j] + base[j];
            }
            memcpy(values, value, count * sizeof(double));
            memcpy(noises + *run++ * width, noise, count * sizeof(double));
            values += width;
        }
    }
}

INLINE void put_block(const loop_call *call, size_t block) {
    const size_t channels = call->length['c'];
    const uint64_t *columns = (const uint64_t *)call->arrays[7] + block * channels;
    const row_range rows = unpack_block(call, block, call->scratch);
    for (size_t j = 0; j < channels;) {
        size_t adjacent = 1;
        while (adjacent < least(FEW, channels - j) && columns[j + adjacent] == columns[j] + adjacent) {
            adjacent++;
        }
        /* Constant counts, for which the compiler writes a loop each. */
        if (adjacent == FEW) {
            put_channels(call, block, rows, j, FEW);
            j += FEW;
        } else {
            put_channels(call, block, rows, j++, 1);
        }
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
        put_block(call, block);
    }
    return true;
}

#endif
