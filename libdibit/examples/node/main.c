/* A whole firmware: it gathers rows, and sends them in packets that fit LoRaWAN's slowest rate.
 *
 * `dibit devices add` prints device.h. A board supplies the four functions of board.h.
 */
#include "board.h"
#include "device.h"
#include "dibit.h"

#ifndef PACKET_BYTES
#define PACKET_BYTES 51
#endif
/* 2.5 bits for each value, header included. For the online kind, see DIBIT_ONLINE_BYTES. */
#ifndef ROWS
#define ROWS (PACKET_BYTES * 16 / 5 / DIBIT_CHANNELS + 1)
#endif

static const dibit_device device = DIBIT_DEVICE;
static dibit_channel channels[DIBIT_CHANNELS];
static dibit_sensor sensor;
static int16_t rows[ROWS * DIBIT_CHANNELS];
static uint8_t packet[PACKET_BYTES];

static bool send_rows(size_t count) {
    const int size = dibit_pack16(&sensor, rows, count, packet, sizeof packet);
    if (size > 0) {
        board_transmit(packet, (size_t)size);
    }
    return size > 0;
}

int main(void) {
    /* The count is stored before any packet leaves, so that no boot number is ever used twice. */
    const uint32_t boot = board_load_boots();
    if (boot > UINT16_MAX || !board_store_boots(boot + 1)) {
        return 1;
    }
    dibit_start(&sensor, &device, channels, (uint16_t)boot);

    size_t count = 0;
    while (board_read_row(&rows[count * DIBIT_CHANNELS], DIBIT_CHANNELS)) {
        if (++count == ROWS) {
            if (!send_rows(count)) {
                return 1;
            }
            count = 0;
        }
    }
    return count == 0 || send_rows(count) ? 0 : 1;
}
