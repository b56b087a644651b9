/* What the example needs of a board. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A counter that survives a loss of power, and is 0 on a new board. */
uint32_t board_load_boots(void);
bool board_store_boots(uint32_t boots);

/* Waits for the next row, and returns false if there will be none. Rows keep coming while a packet is made
 * and sent, so a real board takes them from its sensor's FIFO, or from a queue that an interrupt fills. */
bool board_read_row(int16_t *row, size_t channels);

void board_transmit(const uint8_t *packet, size_t size);

/* Tells a person why rows are not being sent: on a console, in a log or by a light. With GCC or Clang, a
 * board may leave it out. */
void board_report(const char *problem);

/* Needed only with BURST_PACKETS. Stops sampling, sleeps, and returns the sample periods that have passed
 * since the last row that was read. RAM must keep its contents. */
uint32_t board_sleep(void);

#ifdef __cplusplus
}
#endif

#endif
