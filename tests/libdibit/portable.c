/* Codes and decodes every shape of signal, and prints a checksum of the bytes. It runs on the host, on an AVR
 * under simavr, and on a Cortex-M under QEMU. */
#include "signals.h"

#ifdef __AVR__
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>

static void print(const char *text) {
    UCSR0B = 1 << TXEN0;
    for (; *text; text++) {
        loop_until_bit_is_set(UCSR0A, UDRE0);
        UDR0 = (uint8_t)*text;
    }
}

static void stop(void) {
    cli();
    sleep_mode();
}
#elif defined(SEMIHOSTING)
static void call_host(uint32_t operation, const void *argument) {
    __asm__ volatile("mov r0, %0; mov r1, %1; bkpt 0xab"
                     :
                     : "r"(operation), "r"(argument)
                     : "r0", "r1", "memory");
}

static void print(const char *text) {
    call_host(0x04, text);
}

static void stop(void) {
    call_host(0x18, (const void *)0x20026);
}

int main(void);
__attribute__((section(".vectors"), used)) static const void *const VECTORS[] = {(void *)0x20010000,
                                                                                 (void *)main};
#else
#include <stdio.h>

static void print(const char *text) {
    (void)fputs(text, stdout);
}

static void stop(void) {}
#endif

#define ROWS 150
#define CHANNELS 2
#define ENTRIES ((size_t)ROWS * CHANNELS)

int main(void) {
    static int16_t codes[ENTRIES], again[ENTRIES];
    static uint16_t draws[ENTRIES];
    static uint8_t bytes[ENTRIES * DIBIT_MAX_ENTRY_BYTES + 1];
    static const uint8_t varies[CHANNELS] = {1, 1};
    uint32_t sum = 0;
    bool good = true;
    random_state = 1;
    for (uint8_t round = 0; round < 2 * SHAPES; round++) {
        waveform wave = {round % SHAPES, INT32_C(1) << (round < SHAPES ? round % 2 * 3 : 12), 0, 0};
        for (size_t at = 0; at < ENTRIES; at++) {
            codes[at] = (int16_t)(round % 3 == 0 && draw() < 5000 ? DIBIT_ABSENT : next_code(&wave));
            draws[at] = draw();
        }
        const size_t channels = round % 3 ? 1 : CHANNELS;
        const dibit_span span = {ENTRIES / channels, channels, draws, varies};
        const size_t size = dibit_encode_span(&span, codes, bytes, sizeof bytes);
        good = good && dibit_decode_span(&span, bytes, size, again);
        for (size_t at = 0; at < ENTRIES; at++) {
            good = good && codes[at] == again[at];
        }
        for (size_t at = 0; at < size; at++) {
            sum = (sum ^ bytes[at]) * UINT32_C(16777619);
        }
    }
    char digits[10] = {[8] = '\n'};
    for (uint8_t at = 0; at < 8; at++) {
        digits[at] = "0123456789abcdef"[sum >> (4 * at) & 15];
    }
    print(good ? "decoded " : "WRONG ");
    print(digits);
    stop();
    return 0;
}
