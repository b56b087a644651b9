/* An ATmega that takes its rows from rows.bin, which is built into its flash. It counts boots in EEPROM, and
 * writes each packet to its UART as a line of hexadecimal. */
#include <avr/eeprom.h>
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>

#include "board.h"

__asm__(".pushsection .progmem.data\nrecording: .incbin \"rows.bin\"\nrecording_end:\n.popsection");
extern const char recording[], recording_end[];

/* Inverted, since erased EEPROM reads as all ones. */
uint32_t board_load_boots(void) {
    return ~eeprom_read_dword(0);
}

bool board_store_boots(uint32_t boots) {
    eeprom_update_dword(0, ~boots);
    return board_load_boots() == boots;
}

bool board_read_row(int16_t *row, size_t channels) {
    static const char *next = recording;
    if (next >= recording_end) {
        return false;
    }
    memcpy_P(row, next, channels * sizeof *row);
    next += channels * sizeof *row;
    return true;
}

static void put(char letter) {
    UCSR0B = 1 << TXEN0;
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = (uint8_t)letter;
}

/* The rows are a recording, so it only claims to have slept: for a quarter of an hour at 100 rows/s. */
uint32_t board_sleep(void) {
    return 90000;
}

void board_transmit(const uint8_t *packet, size_t size) {
    for (size_t at = 0; at < 2 * size; at++) {
        put("0123456789abcdef"[packet[at / 2] >> (at % 2 ? 0 : 4) & 15]);
    }
    put('\n');
}

void board_report(const char *problem) {
    for (; *problem; problem++) {
        put(*problem);
    }
    put('\n');
}

/* Sleeping with interrupts off saves power, and ends a run of simavr. */
__attribute__((destructor)) static void halt(void) {
    cli();
    sleep_mode();
}
