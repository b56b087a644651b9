/* A whole firmware: it gathers rows, and sends them in packets.
 *
 * `dibit devices add` prints device.h. A board supplies the functions of board.h. Define PACKET_BYTES as the
 * most that your link carries. For a battery node, define BURST_PACKETS: it then sleeps after that many
 * packets. For Arduino, see ../SerialNode.
 */
#include "board.h"
#include "device.h"
#include "dibit.h"

/* What LoRaWAN's slowest rate carries in Europe. */
#ifndef PACKET_BYTES
#define PACKET_BYTES 51
#endif
#ifdef BURST_PACKETS
#define ROOM (PACKET_BYTES - DIBIT_PAUSE_BYTES)
#else
#define ROOM PACKET_BYTES
#endif
#ifndef ROWS
#define ROWS DIBIT_ROWS_FOR(ROOM)
#endif

#if DIBIT_HAS_SHARED_CLOCK
#error "This device is part of an array. Call dibit_seek with its clock in start_boot, and remove this check."
#elif PACKET_BYTES > DIBIT_MAX_BYTES
#error "PACKET_BYTES may be at most 4096."
#elif ROOM <= DIBIT_HEADER_BYTES || ROOM < DIBIT_LEAST_BYTES(1)
#error "Not one row of this device fits in PACKET_BYTES. docs/firmware.md gives the least size to define."
#elif ROWS < 1 || ROWS > DIBIT_MAX_ROWS || ROOM < DIBIT_LEAST_BYTES(ROWS)
#error "That many ROWS don't fit in a packet. Leave ROWS undefined, or raise PACKET_BYTES."
#endif

static const dibit_device device = DIBIT_DEVICE;
static dibit_channel channels[DIBIT_CHANNELS];
static dibit_sensor sensor;
static int16_t rows[ROWS * DIBIT_CHANNELS];
static uint8_t packet[PACKET_BYTES];

/* For a board that has no way to tell a person. One that defines this function takes its place. */
#ifdef __GNUC__
__attribute__((weak)) void board_report(const char *problem) {
    (void)problem;
}
#endif

/* The count is stored before any packet leaves, so that no boot number is ever used twice. */
static bool start_boot(void) {
    const uint32_t boot = board_load_boots();
    if (boot > UINT16_MAX) {
        board_report("No boot number is left. Register the device anew, and clear the count.");
        return false;
    }
    if (!board_store_boots(boot + 1)) {
        board_report("The count of boots can't be stored.");
        return false;
    }
    dibit_start(&sensor, &device, channels, (uint16_t)boot);
#ifdef BURST_PACKETS
    (void)dibit_pause(&sensor, 0);
#endif
    return true;
}

/* Returns whether the node can go on. */
static bool send_rows(size_t count) {
    int size = dibit_pack16(&sensor, rows, count, packet, sizeof packet);
    /* Pauses use up row numbers too, so a fast node comes to their end within days. */
    if (size == DIBIT_OUT_OF_ROWS) {
        if (!start_boot()) {
            return false;
        }
        size = dibit_pack16(&sensor, rows, count, packet, sizeof packet);
    }
    if (size > 0) {
        board_transmit(packet, (size_t)size);
    } else {
        board_report("A packet's rows did not fit, and count as lost.");
        (void)dibit_seek(&sensor, dibit_tell(&sensor) + count);
    }
    return true;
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
