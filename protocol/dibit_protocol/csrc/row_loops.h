/* Loops over rows of doubles. */
#ifndef DIBIT_ROW_LOOPS_H
#define DIBIT_ROW_LOOPS_H

#include "tiles.h"

/* Rows that are multiplied at a time: of each of two tables, or of one with itself. */
enum { STRIP = BLOCK / 4, LONG_STRIP = 2 * STRIP };

/* Adds the product of a transposed with b, or just its lower triangle if they are the same. */
INLINE void multiply_strip(const double *a, const double *b, size_t channels, size_t count,
                           double *restrict product, instruction_set set) {
    double tile[TILE_HEIGHT][TILE_DOUBLES] = {{0}};
    for (size_t left = 0; left < channels; left += TILE_DOUBLES) {
        for (size_t top = a == b ? left : 0; top < channels; top += tile_height(set)) {
            multiply_doubles(a + top, b + left, channels, count, tile, set);
            for (size_t i = 0; i < least(tile_height(set), channels - top); i++) {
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

INLINE bool multiply_groups(const loop_call *call, instruction_set set) {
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
        for (uint64_t row = starts[group]; row < stop; row += a == b ? LONG_STRIP : STRIP) {
            const size_t count = least(stop - row, a == b ? LONG_STRIP : STRIP);
            memcpy(left, a + row * channels, count * channels * sizeof(double));
            if (a != b) {
                memcpy(right, b + row * channels, count * channels * sizeof(double));
            }
            multiply_strip(left, a == b ? left : right, channels, count, product, set);
        }
        if (a == b) {
            mirror(product, channels);
        }
    }
    return true;
}

/* Centres `count` rows, with 0 for a missing value, and adds them and their squares to the sums. */
INLINE void centre_rows(const double *values, const double *centre, size_t channels, size_t count,
                        double *restrict centred, double *restrict sums, double *restrict squares) {
    for (size_t row = 0; row < count; row++, values += channels, centred += channels) {
        for (size_t j = 0; j < channels; j++) {
            const double offset = values[j] - centre[j], y = offset == offset ? offset : 0;
            centred[j] = y;
            sums[j] += y;
            squares[j] += y * y;
        }
    }
}

/* Fills in `weight` and `own` of from_rows.py, once each group's noise is known. */
INLINE void weigh_runs(const loop_call *call) {
    const size_t channels = call->length['c'];
    const double *noise = call->arrays[1];
    const uint64_t *lengths = call->arrays[2], *owner = call->arrays[3];
    double *restrict weight = call->arrays[7];
    for (size_t run = 0; run < call->length['r']; run++, noise += channels, weight += channels) {
        const double *total = (const double *)call->arrays[9] + owner[run] * channels;
        double *restrict own = (double *)call->arrays[10] + owner[run] * channels;
        const double count = (double)lengths[run];
        for (size_t j = 0; j < channels; j++) {
            weight[j] = noise[j] / (total[j] > 0 ? total[j] : 1);
            own[j] += count * noise[j] * weight[j];
        }
    }
}

/* Centred rows gather in a strip, which goes to its group's product while it is in the cache. If there are no
 * products to make, as BLAS is to make them, the rows are handed out instead. */
INLINE bool sum_runs(const loop_call *call, instruction_set set) {
    const size_t channels = call->length['c'], runs = call->length['r'], groups = call->length['g'];
    const double *values = call->arrays[0], *noise = call->arrays[1], *centres = call->arrays[4];
    const uint64_t *lengths = call->arrays[2], *owner = call->arrays[3];
    double *sums = call->arrays[5], *squares = call->arrays[6], *products = call->arrays[11];
    double *restrict group_sums = call->arrays[8], *restrict group_noise = call->arrays[9];
    const bool multiply = call->length['h'] == groups;
    double *strip = multiply ? call->scratch : call->arrays[12];
    if (!all_below(owner, runs, groups) || !(multiply || call->length['m'] == call->length['n'])) {
        return false;
    }
    for (size_t run = 0, at = 0, row = 0, held = 0; run < runs; run++, at += channels) {
        if (lengths[run] > call->length['n'] - row) {
            return false;
        }
        const size_t group = owner[run] * channels, stop = row + lengths[run];
        const bool ends_group = run + 1 == runs || owner[run + 1] != owner[run];
        memset(sums + at, 0, channels * sizeof(double));
        memset(squares + at, 0, channels * sizeof(double));
        while (row < stop) {
            const size_t count = multiply ? least(stop - row, LONG_STRIP - held) : stop - row;
            centre_rows(values + row * channels, centres + group, channels, count, strip + held * channels,
                        sums + at, squares + at);
            row += count;
            held += count;
            if (multiply && (held == LONG_STRIP || (row == stop && ends_group))) {
                multiply_strip(strip, strip, channels, held, products + group * channels, set);
                held = 0;
            }
        }
        for (size_t j = 0; j < channels; j++) {
            const double weighed = (double)lengths[run] * noise[at + j];
            squares[at + j] -= weighed / 2;
            group_sums[group + j] += sums[at + j];
            group_noise[group + j] += weighed;
        }
    }
    for (size_t group = 0; multiply && group < groups; group++) {
        mirror(products + group * channels * channels, channels);
    }
    weigh_runs(call);
    return true;
}

#endif
