/* Wraps dibit_pack16 in the example under QEMU, and prints its instructions and the depth of its stack. */
#include <stdio.h>

#include "dibit.h"

#define SYSTICK ((volatile uint32_t *)0xE000E010)
/* With -icount shift=0, on the MPS2 boards. */
#define INSTRUCTIONS_PER_TICK 40
#define PAINTED_WORDS 1024
#define PAINT 0xC5C5C5C5

int __real_dibit_pack16(dibit_sensor *, const int16_t *, size_t, uint8_t *, size_t);

int __wrap_dibit_pack16(dibit_sensor *sensor, const int16_t *rows, size_t count, uint8_t *packet,
                        size_t size) {
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int at = 1; at <= PAINTED_WORDS; at++) {
        top[-at] = PAINT;
    }
    SYSTICK[1] = 0xFFFFFF;
    SYSTICK[0] = 5;
    const uint32_t before = SYSTICK[2];
    const int length = __real_dibit_pack16(sensor, rows, count, packet, size);
    const uint32_t ticks = (before - SYSTICK[2]) & 0xFFFFFF;
    int depth = PAINTED_WORDS;
    while (top[-depth] == PAINT) {
        depth--;
    }
    (void)printf("cost %lu %d %u %u\n", (unsigned long)ticks * INSTRUCTIONS_PER_TICK, 4 * depth,
                 (unsigned)sizeof(dibit_sensor), (unsigned)sizeof(dibit_channel));
    return length;
}
