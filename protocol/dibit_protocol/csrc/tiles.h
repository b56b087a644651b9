/* What the loops share: above all the tile, which is the product of a few channels with a few others. */
#ifndef DIBIT_TILES_H
#define DIBIT_TILES_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "loops.h"

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif

/* A tile's sums stay in registers only if its loops are wholly unrolled or vectorised. Clang sees to that
 * unasked. GCC must be kept from unrolling the inner loop before it has vectorised it. */
#if defined(__GNUC__) && !defined(__clang__)
#define VECTOR_LOOP _Pragma("GCC unroll 4")
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define VECTOR_LOOP
#define UNROLLED
#endif

enum { TILE_HEIGHT = 8, TILE_FLOATS = 16, TILE_DOUBLES = 8 };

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

INLINE size_t tile_height(instruction_set set) {
    return set == AVX512 ? TILE_HEIGHT : TILE_HEIGHT / 2;
}

/* Over `count` rows that lie `stride` apart: the sums of products of the first entries in `down` with the
 * first `width` in `across`. The baseline has no instruction for `fused`, and a call would be slow. */
#define MULTIPLY_TILE(name, type, width, fused)                                                              \
    INLINE void name(const type *down, const type *across, size_t stride, size_t count, type tile[][width],  \
                     instruction_set set) {                                                                  \
        const size_t height = tile_height(set);                                                              \
        type sums[TILE_HEIGHT][width] = {{0}};                                                               \
        for (const type *end = down + count * stride; down != end; down += stride, across += stride) {       \
            UNROLLED for (size_t i = 0; i < height; i++) {                                                   \
                const type factor = down[i];                                                                 \
                VECTOR_LOOP for (size_t j = 0; j < (width); j++) {                                           \
                    sums[i][j] = set == BASELINE ? sums[i][j] + factor * across[j]                           \
                                                 : fused(factor, across[j], sums[i][j]);                     \
                }                                                                                            \
            }                                                                                                \
        }                                                                                                    \
        UNROLLED for (size_t i = 0; i < tile_height(set); i++) {                                             \
            memcpy(tile[i], sums[i], sizeof sums[i]);                                                        \
        }                                                                                                    \
    }
MULTIPLY_TILE(multiply_floats, float, TILE_FLOATS, fmaf)
MULTIPLY_TILE(multiply_doubles, double, TILE_DOUBLES, fma)

INLINE void mirror(double *lower, size_t channels) {
    for (size_t i = 0; i < channels; i++) {
        for (size_t j = 0; j < i; j++) {
            lower[j * channels + i] = lower[i * channels + j];
        }
    }
}

#endif
