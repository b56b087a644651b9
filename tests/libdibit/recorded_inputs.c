/* Added to a sketch, this takes the place of the core's analogRead. It plays the values of recording.h, and
 * then ends the run of simavr. */
#include <Arduino.h>
#include <avr/sleep.h>

#include "recording.h"

int analogRead(uint8_t pin) {
    static size_t next;
    if (next == sizeof RECORDING / sizeof *RECORDING || pin != A0 + next % CHANNELS) {
        /* For the serial port to drain. */
        delay(20);
        cli();
        sleep_mode();
    }
    return (int)pgm_read_word(&RECORDING[next++]);
}
