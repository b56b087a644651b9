/* A whole firmware: it gathers rows, and sends them in packets that fit LoRaWAN's slowest rate.
 *
 * `dibit devices add` prints device.h. A board supplies the functions of board.h. For a battery node,
 * define BURST_PACKETS: it then sleeps after that many packets.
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

/* The count is stored before any packet leaves, so that no boot number is ever used twice. */
static bool start_boot(void) {
    const uint32_t boot = board_load_boots();
    if (boot > UINT16_MAX || !board_store_boots(boot + 1)) {
        return false;
    }
    dibit_start(&sensor, &device, channels, (uint16_t)boot);
#ifdef BURST_PACKETS
    (void)dibit_pause(&sensor, 0);
#endif
    return true;
}

static bool send_rows(size_t count) {
    int size = dibit_pack16(&sensor, rows, count, packet, sizeof packet);
    /* Pauses use up row numbers too, so a fast node comes to their end within days. */
    if (size == DIBIT_OUT_OF_ROWS && start_boot()) {
        size = dibit_pack16(&sensor, rows, count, packet, sizeof packet);
    }
    if (size > 0) {
        board_transmit(packet, (size_t)size);
    }
    return size > 0;
}

static void sleep_if_due(void) {
#ifdef BURST_PACKETS
    static unsigned sent;
    if (++sent == BURST_PACKETS) {
        sent = 0;
        (void)dibit_pause(&sensor, board_sleep());
    }
#endif
}

int main(void) {
    if (!start_boot()) {
        return 1;
    }
    size_t count = 0;
    while (board_read_row(&rows[count * DIBIT_CHANNELS], DIBIT_CHANNELS)) {
        if (++count == ROWS) {
            if (!send_rows(count)) {
                return 1;
            }
            count = 0;
            sleep_if_due();
        }
    }
    return count == 0 || send_rows(count) ? 0 : 1;
}
