/* Under the sanitizers: packs wild rows between wild pauses, reads them back, and reads damaged and random
 * bodies. Arguments: a seed, the least number of rounds, and the least number of seconds. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "dibit.h"

static uint64_t state;
static long packed, unfit, damaged, accepted;

static uint32_t below(uint64_t limit) {
    state = state * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)((state >> 32) % limit);
}

static int32_t wild(void) {
    return (int32_t)below(UINT64_C(1) << 32) >> below(32);
}

/* Every buffer has exactly its size, so that the sanitizer sees any step beyond it. */
static bool reads(dibit_body body, const uint8_t *bytes, size_t size) {
    uint8_t *copy = memcpy(malloc(size + !size), bytes, size);
    body.exponents = malloc(body.channels);
    body.origins = malloc(8 * body.channels);
    body.levels = malloc(4 * body.channels * body.rows);
    const bool valid = dibit_read_body(&body, copy, size);
    free(copy), free(body.exponents), free(body.origins), free(body.levels);
    return valid;
}

static void fill(int32_t *rows, size_t count, size_t channels) {
    for (size_t column = 0; column < channels; column++) {
        const uint32_t shape = below(5), shift = below(32);
        uint32_t value = (uint32_t)wild();
        for (size_t row = 0; row < count; row++) {
            const uint32_t noise = below(UINT64_C(1) << 32) >> shift;
            const uint32_t shapes[] = {value, value + noise, value + (below(50) ? 0 : noise),
                                       below(2) ? 0x7FFFFFFFU : 0x80000000U, value + noise};
            rows[row * channels + column] = (int32_t)shapes[shape];
            value = shape == 4 ? shapes[4] : value;
        }
    }
}

static void damage(dibit_body body, uint8_t *bytes, size_t size) {
    for (int attempt = 0; attempt < 4; attempt++, damaged++) {
        bytes[below(size)] = (uint8_t)below(256);
        body.rows = below(8) ? body.rows : 1 + below(DIBIT_MAX_ROWS);
        accepted += reads(body, bytes, below(4) ? size : below(size));
    }
}

/* Some pauses pass the end of the row numbers, or overflow them. Returns whether the sensor took it. */
static bool pause_wildly(dibit_sensor *sensor, uint32_t *paused) {
    const uint64_t before = dibit_tell(sensor);
    const uint64_t rows = below(20) ? below(UINT64_C(1) << 32) >> below(32) : UINT64_MAX - below(300);
    const bool taken = dibit_pause(sensor, rows);
    if (taken != (rows <= UINT64_MAX - before) || dibit_tell(sensor) != (taken ? before + rows : before)) {
        abort();
    }
    *paused += taken ? (uint32_t)rows : 0;
    return taken;
}

static uint32_t number_at(const uint8_t *bytes) {
    return bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16 | (uint32_t)bytes[3] << 24;
}

static bool tells(const uint8_t *packet, size_t count, bool pauses, uint32_t paused) {
    const uint32_t announced = number_at(packet + 6) & DIBIT_MAX_ROWS;
    if (!pauses) {
        return announced == count;
    }
    return announced == 0 && number_at(packet + DIBIT_HEADER_BYTES) == (paused << 12 | count);
}

static void one_boot(void) {
    const uint8_t warmup = (uint8_t)(below(3) ? 0 : 1 + below(255));
    const size_t width = 1 + below(below(30) ? 5 : 255);
    const dibit_device device = {state, 0, (uint8_t)width, false, warmup, (uint16_t)below(65536)};
    dibit_channel *channels = malloc(width * sizeof *channels);
    dibit_sensor sensor;
    dibit_start(&sensor, &device, channels, 0);
    bool pauses = false;
    uint32_t paused = 0;
    for (uint32_t left = 1 + below(6); left > 0; left--) {
        if (below(4) == 0 && pause_wildly(&sensor, &paused)) {
            pauses = true;
        }
        const size_t extra = pauses ? DIBIT_PAUSE_BYTES : 0;
        const size_t head = DIBIT_HEADER_BYTES + extra;
        const size_t count = 1 + below(below(20) ? 300 / width + 1 : DIBIT_MAX_ROWS / width);
        const size_t size = extra +
                            (warmup ? DIBIT_ONLINE_BYTES(count, width) : DIBIT_BUDGET_BYTES(count, width)) +
                            (below(3) ? below(count * width) : 0);
        int32_t *rows = malloc(count * width * sizeof *rows);
        uint8_t *packet = malloc(size);
        fill(rows, count, width);
        const dibit_body body = {
            .key = device.key, .position = dibit_tell(&sensor), .rows = count, .channels = width};
        const int length = dibit_pack32(&sensor, rows, count, packet, size);
        packed++;
        const bool spent = body.position > (UINT64_C(1) << 32) - count;
        if (spent != (length == DIBIT_OUT_OF_ROWS) || (length > 0 && !tells(packet, count, pauses, paused))) {
            abort();
        }
        unfit += length < 0 && !spent;
        if (length > 0 && !warmup) {
            if (!reads(body, packet + head, (size_t)length - head)) {
                abort();
            }
            damage(body, packet + head, (size_t)length - head);
        }
        free(rows), free(packet);
    }
    free(channels);
}

int main(int count, char **arguments) {
    if (count != 4) {
        return 2;
    }
    state = strtoull(arguments[1], NULL, 10);
    const clock_t end = clock() + strtol(arguments[3], NULL, 10) * CLOCKS_PER_SEC;
    for (long round = strtol(arguments[2], NULL, 10); round > 0 || clock() < end; round--) {
        one_boot();
    }
    (void)printf("%ld packed, %ld did not fit, %ld damaged, %ld of them valid\n", packed, unfit, damaged,
                 accepted);
    return 0;
}
