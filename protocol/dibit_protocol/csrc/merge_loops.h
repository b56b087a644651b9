/* Merges moments with no gaps, by the formulas in the aggregator's fold/moments.py. */
#ifndef DIBIT_MERGE_LOOPS_H
#define DIBIT_MERGE_LOOPS_H

#include "tiles.h"

/* The fields of moments in their order. A call has those of the stack, `order`, `starts`, and the results. */
enum { ROWS, CLIPPED, PAIRS, MEAN, NOISE, COMOMENT, OFFSET, SQUARE, FIELDS };

typedef struct {
    double *rows, *clipped, *pairs, *mean, *noise, *comoment, *offset, *square;
} moments;

INLINE moments moments_at(void *const *fields, size_t index, size_t channels) {
    const size_t line = index * channels, matrix = line * channels;
    return (moments){(double *)fields[ROWS] + index,    (double *)fields[CLIPPED] + line,
                     (double *)fields[PAIRS] + index,   (double *)fields[MEAN] + line,
                     (double *)fields[NOISE] + line,    (double *)fields[COMOMENT] + matrix,
                     (double *)fields[OFFSET] + matrix, (double *)fields[SQUARE] + matrix};
}

/* Row i of each matrix. The comoment stays symmetric to the last bit, as the two deviations meet first. */
INLINE void add_row(moments part, size_t i, size_t channels, const double *deviation, const double *weight,
                    double *restrict comoment, double *restrict offset, double *restrict square) {
    const double pairs = *part.pairs, own = deviation[i];
    for (size_t j = 0, at = i * channels; j < channels; j++, at++) {
        const double moved = part.offset[at] + own;
        comoment[j] += part.comoment[at] + own * deviation[j] * pairs;
        offset[j] += moved * weight[j];
        square[j] += ((moved + part.offset[at]) * own + part.square[at]) * weight[j];
    }
}

/* Adds the members to a `total` of zeros: first the counts and means, and then the matrices about those. */
INLINE void merge_group(const loop_call *call, const uint64_t *members, size_t count, moments total) {
    const size_t channels = call->length['c'];
    double *shift = call->scratch, *deviation = shift + channels, *weight = deviation + channels;
    /* Means are taken from that of the largest member, which keeps a constant channel exact. */
    moments anchor = moments_at(call->arrays, members[0], channels);
    for (size_t k = 1; k < count; k++) {
        const moments part = moments_at(call->arrays, members[k], channels);
        anchor = *part.pairs > *anchor.pairs ? part : anchor;
    }
    for (size_t k = 0; k < count; k++) {
        const moments part = moments_at(call->arrays, members[k], channels);
        *total.rows += *part.rows;
        *total.pairs += *part.pairs;
        for (size_t j = 0; j < channels; j++) {
            total.clipped[j] += part.clipped[j];
            total.noise[j] += part.noise[j];
            total.mean[j] += *part.pairs * (part.mean[j] - anchor.mean[j]);
        }
    }
    for (size_t j = 0; j < channels; j++) {
        shift[j] = total.mean[j] / (*total.pairs > 0 ? *total.pairs : 1);
        total.mean[j] = anchor.mean[j] + shift[j];
    }
    for (size_t k = 0; k < count; k++) {
        const moments part = moments_at(call->arrays, members[k], channels);
        for (size_t j = 0; j < channels; j++) {
            deviation[j] = part.mean[j] - anchor.mean[j] - shift[j];
            weight[j] = part.noise[j] / (total.noise[j] > 0 ? total.noise[j] : 1);
        }
        for (size_t i = 0, at = 0; i < channels; i++, at += channels) {
            add_row(part, i, channels, deviation, weight, total.comoment + at, total.offset + at,
                    total.square + at);
        }
    }
}

INLINE bool merge_groups(const loop_call *call) {
    const size_t length = call->length['n'], groups = call->length['g'];
    const uint64_t *order = call->arrays[FIELDS], *starts = call->arrays[FIELDS + 1];
    if (!all_below(order, length, length)) {
        return false;
    }
    for (size_t group = 0; group < groups; group++) {
        const uint64_t start = starts[group], stop = group + 1 < groups ? starts[group + 1] : length;
        if (start >= stop || stop > length) {
            return false;
        }
        merge_group(call, order + start, stop - start,
                    moments_at(call->arrays + FIELDS + 2, group, call->length['c']));
    }
    return true;
}

#endif
