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

/* Elsewhere EEPROM is often a copy in RAM, and a count that is lost makes new packets pass for repeats. */
#ifndef __AVR__
#error "Make storeBoot write to this board's flash, as by EEPROM.begin and commit. Then remove this check."
#endif
#if DIBIT_HAS_SHARED_CLOCK
#error "This device is part of an array. Give dibit_seek the shared clock's count in startBoot."
#elif PACKET_BYTES > DIBIT_MAX_BYTES
#error "PACKET_BYTES may be at most 4096."
#elif PACKET_BYTES < DIBIT_LEAST_BYTES(1)
#error "Not one row of this device fits in PACKET_BYTES. docs/firmware.md gives the least size to define."
#endif
static_assert(DIBIT_SAMPLE_RATE >= 0.001 && DIBIT_SAMPLE_RATE <= 10000,
              "micros() can time from 0.001 to 10,000 rows a second.");

const size_t ROWS = DIBIT_ROWS_FOR(PACKET_BYTES);
const int32_t PERIOD_MICROS = 1e6 / DIBIT_SAMPLE_RATE + 0.5;
const int BOOT_ADDRESS = 0;

const dibit_device device = DIBIT_DEVICE;
dibit_channel channels[DIBIT_CHANNELS];
dibit_sensor sensor;
int16_t rows[ROWS][DIBIT_CHANNELS];
uint8_t packet[PACKET_BYTES];
size_t rowsTaken;
uint32_t nextRowMicros;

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

void setup() {
    Serial.begin(115200);
    startBoot();
    nextRowMicros = micros();
}

/* No row is taken while a packet is made and sent. To lose none, read them from a sensor's FIFO instead. */
void loop() {
    const int32_t late = micros() - nextRowMicros;
    if (late < 0) {
        return;
    }
    const uint32_t missed = late / PERIOD_MICROS;
    if (missed > 0 && rowsTaken > 0) {
        /* A packet's rows must be consecutive. */
        sendRows();
        return;
    }
    readRow(rows[rowsTaken++]);
    nextRowMicros += (missed + 1) * PERIOD_MICROS;
    if (missed > 0) {
        skipRows(missed, F(" rows fell due while the board was busy."));
    }
    if (rowsTaken == ROWS) {
        sendRows();
    }
}
