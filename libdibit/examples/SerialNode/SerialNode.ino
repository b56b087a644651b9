/* Samples the analog inputs, and prints each packet as a line of hexadecimal. Other lines begin with "#".
 *
 * Replace device.h with what `dibit devices add` prints. Then put your sensor in readRow, and your radio in
 * transmit.
 */
#include <EEPROM.h>
#include <dibit.h>

#include "device.h"

/* The most that your link carries. This is LoRaWAN's slowest rate in Europe. */
#define PACKET_BYTES 51
/* Room for the values that come while a packet is made and sent. A slower device needs less. */
#define QUEUE_VALUES 210

/* Elsewhere EEPROM is often a copy in RAM, and a count that is lost makes new packets pass for repeats. */
#ifndef TIMSK1
#error "This is for an ATmega. Call queueRow from this board's timer, and make storeBoot write to its flash."
#endif
#if DIBIT_HAS_SHARED_CLOCK
#error "This device is in an array. Give dibit_seek the clock's count in startBoot, and remove this check."
#elif PACKET_BYTES > DIBIT_MAX_BYTES
#error "PACKET_BYTES may be at most 4096."
#elif PACKET_BYTES < DIBIT_LEAST_BYTES(1)
#error "Not one row of this device fits in PACKET_BYTES. docs/firmware.md gives the least size to define."
#endif

/* A value takes about 27,000 cycles in a usual budget packet, and over twice that in a few. */
constexpr double CYCLES_PER_VALUE = DIBIT_IS_ONLINE ? 10000 : 53000;
constexpr double CYCLES_PER_ROW = 1.0 * F_CPU / DIBIT_SAMPLE_RATE;
static_assert(CYCLES_PER_ROW >= CYCLES_PER_VALUE * DIBIT_CHANNELS,
              "This board would lose rows. At 16 MHz it keeps up with 300 values a second, or with 1,600 of "
              "the online kind. Register a lower sample rate.");
/* The timer has 16 bits, so a row may take several of its ticks. */
const uint32_t TICKS_PER_ROW = CYCLES_PER_ROW / 65000 + 1;
const uint16_t CYCLES_PER_TICK = CYCLES_PER_ROW / TICKS_PER_ROW + 0.5;
const size_t ROWS = DIBIT_ROWS_FOR(PACKET_BYTES);
const size_t QUEUE_ROWS = (QUEUE_VALUES + DIBIT_CHANNELS - 1) / DIBIT_CHANNELS;
const size_t STACK_BYTES = DIBIT_IS_ONLINE ? 300 : 650;
const int BOOT_ADDRESS = 0;

const dibit_device device = DIBIT_DEVICE;
dibit_channel channels[DIBIT_CHANNELS];
dibit_sensor sensor;
int16_t rows[ROWS][DIBIT_CHANNELS];
uint8_t packet[PACKET_BYTES];
size_t rowsTaken;

/* The timer's interrupt fills these, so loop() uses them only with interrupts off. */
int16_t queue[QUEUE_ROWS][DIBIT_CHANNELS];
size_t queueStart, queueLength;
uint32_t lostAfterQueue;
volatile bool readingIsTooSlow;

/* Where the variables end. The stack grows down towards it. */
extern char __heap_start;

/* A timer's interrupt calls this. It may use Wire or SPI, if transmit does not use the same bus. */
void readRow(int16_t *row) {
    static_assert(DIBIT_CHANNELS <= NUM_ANALOG_INPUTS, "Too few analog inputs: read your sensor here.");
    for (uint8_t channel = 0; channel < DIBIT_CHANNELS; channel++) {
        row[channel] = analogRead(A0 + channel);
    }
}

void transmit(const uint8_t *bytes, int size) {
    for (int at = 0; at < size; at++) {
        Serial.print(bytes[at] >> 4, HEX);
        Serial.print(bytes[at] & 15, HEX);
    }
    Serial.println();
}

/* It repeats itself, for a serial monitor that is opened later. */
void halt(const __FlashStringHelper *problem) {
    for (;;) {
        Serial.println(problem);
        delay(5000);
    }
}

/* Erased EEPROM reads as all ones, so that a new board's first boot is 0. */
uint32_t lastBoot() {
    uint32_t boot;
    return EEPROM.get(BOOT_ADDRESS, boot);
}

bool storeBoot(uint32_t boot) {
    EEPROM.put(BOOT_ADDRESS, boot);
    return lastBoot() == boot;
}

/* The number is stored before any packet leaves, so that none is ever used twice. */
void startBoot() {
    const uint32_t boot = lastBoot() + 1;
    if (boot > 65535) {
        halt(F("# EEPROM holds other data, or no boot number is left. Clear it, and register anew."));
    }
    if (!storeBoot(boot)) {
        halt(F("# The boot number can't be stored."));
    }
    dibit_start(&sensor, &device, channels, boot);
}

/* They count as lost, and later rows keep their times. */
void skipRows(uint32_t count, const __FlashStringHelper *cause) {
    dibit_seek(&sensor, dibit_tell(&sensor) + count);
    Serial.print(F("# "));
    Serial.print(count);
    Serial.println(cause);
}

void sendRows() {
    int size = dibit_pack16(&sensor, rows[0], rowsTaken, packet, sizeof packet);
    if (size == DIBIT_OUT_OF_ROWS) {
        startBoot();
        size = dibit_pack16(&sensor, rows[0], rowsTaken, packet, sizeof packet);
    }
    if (size > 0) {
        transmit(packet, size);
    } else {
        skipRows(rowsTaken, F(" rows did not fit in a packet."));
    }
    rowsTaken = 0;
}

/* Once a row is lost, so are all until the queue is empty. That keeps the queue's rows consecutive. */
void queueRow() {
    if (queueLength == QUEUE_ROWS || lostAfterQueue > 0) {
        lostAfterQueue++;
        return;
    }
    readRow(queue[(queueStart + queueLength) % QUEUE_ROWS]);
    queueLength++;
}

ISR(TIMER1_COMPA_vect) {
    static uint32_t ticks;
    static volatile bool isReading;
    if (++ticks < TICKS_PER_ROW) {
        return;
    }
    ticks = 0;
    if (isReading) {
        TIMSK1 = 0;
        readingIsTooSlow = true;
        return;
    }
    isReading = true;
    /* Wire, Serial and millis() need interrupts of their own. */
    interrupts();
    queueRow();
    noInterrupts();
    isReading = false;
}

void setup() {
    Serial.begin(115200);
    if (SP < (uintptr_t)&__heap_start + STACK_BYTES) {
        halt(F("# Too little RAM is left for the stack. Lower QUEUE_VALUES or PACKET_BYTES."));
    }
    startBoot();
    /* Timer 1 counts the processor's cycles, and starts again at OCR1A. */
    TCCR1A = 0;
    TCCR1B = bit(WGM12) | bit(CS10);
    OCR1A = CYCLES_PER_TICK - 1;
    TCNT1 = 0;
    TIFR1 = bit(OCF1A);
    TIMSK1 = bit(OCIE1A);
}

void loop() {
    if (readingIsTooSlow) {
        halt(F("# readRow takes longer than the time between two rows. Register a lower sample rate."));
    }
    uint32_t lost = 0;
    noInterrupts();
    if (queueLength > 0) {
        memcpy(rows[rowsTaken++], queue[queueStart], sizeof queue[0]);
        queueStart = (queueStart + 1) % QUEUE_ROWS;
        queueLength--;
    } else {
        lost = lostAfterQueue;
        lostAfterQueue = 0;
    }
    interrupts();
    /* A packet's rows must be consecutive. */
    if (rowsTaken == ROWS || (lost > 0 && rowsTaken > 0)) {
        sendRows();
    }
    if (lost > 0) {
        skipRows(lost, F(" rows were lost while the board was busy."));
    }
}
