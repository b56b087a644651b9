/* The loops over every entry in a fold, which adds frames to a stream's sums. decoded.py and the
 * aggregator's fold/ call them, and have the same in NumPy. */
#ifndef DIBIT_LOOPS_H
#define DIBIT_LOOPS_H

#include <stdbool.h>
#include <stddef.h>

enum { BLOCK = 128, CACHE_LINE = 64, MOST_ARRAYS = 18 };

typedef enum { UNPACK_LEVELS, SUM_LEVELS, PUT_ROWS, SUM_RUNS, MULTIPLY_GROUPS, MERGE_GROUPS } loop_name;
typedef enum { BASELINE, AVX2, AVX512 } instruction_set;

/* The arrays of one call, in the order and with the shapes that fold.c has checked. */
typedef struct {
    void *arrays[MOST_ARRAYS];
    size_t length[128]; /* of each axis, by its letter */
    void *scratch;      /* scratch_bytes of zeros, aligned to CACHE_LINE */
} loop_call;

size_t scratch_bytes(size_t channels);
instruction_set best_instruction_set(void);

/* False if an index points outside its array. Sums of products round differently from set to set. */
bool run_loop(loop_name name, const loop_call *call, instruction_set set);

#endif
