/* Added to a sketch, this takes the place of the core's analogRead. It plays the values of recording.h. Then
 * it prints the time and the RAM that the stack never reached, and ends the run of simavr. */
#include <Arduino.h>
#include <avr/sleep.h>

#include "recording.h"

#define UNUSED_MARK 0x5A
#define CONVERSION_MICROS 112

extern char __heap_start;

__attribute__((constructor)) static void mark_free_ram(void) {
    for (volatile char *at = &__heap_start; (uintptr_t)at < SP - 16; at++) {
        *at = UNUSED_MARK;
    }
}

static void put(char letter) {
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = letter;
}

static void print_line(char label, uint32_t number) {
    char digits[11];
    put(label);
    put('=');
    for (const char *digit = ultoa(number, digits, 10); *digit; digit++) {
        put(*digit);
    }
    put('\n');
}

static void finish(void) {
    const uint32_t now = micros();
    const volatile char *reached = &__heap_start;
    while (*reached == UNUSED_MARK) {
        reached++;
    }
    TIMSK1 = 0;
    /* For the serial port to drain. */
    delay(300);
    cli();
    print_line('t', now);
    print_line('r', reached - &__heap_start);
    sleep_mode();
}

int analogRead(uint8_t pin) {
    static size_t next;
    if (next == sizeof RECORDING / sizeof *RECORDING || pin != A0 + next % CHANNELS) {
        finish();
    }
    delayMicroseconds(CONVERSION_MICROS);
    return (int)pgm_read_word(&RECORDING[next++]);
}
