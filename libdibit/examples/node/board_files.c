/* A board made of files, for a PC or for a Cortex-M under QEMU's semihosting. It reads int16 rows from
 * rows.bin, counts boots in boots.bin, and prints each packet as a line of hexadecimal. */
#include <stdio.h>

#include "board.h"

#if defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M'
void _start(void);
__attribute__((section(".vectors"), used)) static void (*const VECTORS[])(void) = {(void (*)(void))0x20400000,
                                                                                   _start};
#endif

uint32_t board_load_boots(void) {
    uint32_t boots = 0;
    FILE *file = fopen("boots.bin", "rb");
    if (file) {
        boots = fread(&boots, sizeof boots, 1, file) == 1 ? boots : UINT32_MAX;
        (void)fclose(file);
    }
    return boots;
}

bool board_store_boots(uint32_t boots) {
    FILE *file = fopen("boots.bin", "wb");
    const bool written = file && fwrite(&boots, sizeof boots, 1, file) == 1;
    return file && fclose(file) == 0 && written;
}

bool board_read_row(int16_t *row, size_t channels) {
    static FILE *file;
    file = file ? file : fopen("rows.bin", "rb");
    if (!file) {
        board_report("rows.bin can't be opened.");
        return false;
    }
    return fread(row, sizeof *row, channels, file) == channels;
}

/* The rows are a recording, so it only claims to have slept: for a quarter of an hour at 100 rows/s. */
uint32_t board_sleep(void) {
    return 90000;
}

void board_transmit(const uint8_t *packet, size_t size) {
    for (size_t at = 0; at < size; at++) {
        (void)printf("%02x", packet[at]);
    }
    (void)putchar('\n');
}

void board_report(const char *problem) {
    (void)fprintf(stderr, "%s\n", problem);
}
