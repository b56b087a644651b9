/* fuzz SEED ROUNDS SECONDS: runs for at least that many of both. Every buffer has its exact size, so that the
 * address sanitizer sees any access beyond it. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "signals.h"

static void require(bool holds, const char *what) {
    if (!holds) {
        (void)fprintf(stderr, "failed: %s\n", what);
        abort();
    }
}

static void *allocate(size_t size) {
    void *memory = malloc(size ? size : 1);
    if (memory == NULL) {
        abort();
    }
    return memory;
}

static unsigned long decoded, accepted;

static void decode_damaged(const dibit_span *span, const uint8_t *good, size_t good_size, int16_t *codes) {
    const uint16_t way = draw() % 6;
    const size_t size = way < 2 ? good_size : draw() % (2 * good_size + 2);
    uint8_t *bytes = allocate(size);
    const uint8_t filling = (uint8_t)(draw() % 2 ? 255 : draw() % 2 * draw());
    const size_t kept = way < 4 ? good_size : draw() % good_size;
    for (size_t at = 0; at < size; at++) {
        bytes[at] = at < kept ? good[at] : way % 2 ? (uint8_t)draw() : filling;
    }
    for (int flips = way < 2 ? 1 + draw() % 3 : 0; flips > 0; flips--) {
        bytes[draw() % size] ^= (uint8_t)(1 << draw() % 8);
    }
    decoded++;
    if (dibit_decode_span(span, bytes, size, codes)) {
        accepted++;
        require(dibit_encode_span(span, codes, NULL, 0) > 0, "what was accepted can be coded again");
    }
    /* A caller may go on reading after a failure. */
    dibit_decoder decoder;
    dibit_model model;
    dibit_decoder_start(&decoder, bytes, size);
    dibit_model_start(&model);
    for (size_t row = 0; row < span->rows; row++) {
        require(abs(dibit_decode(&decoder, &model, span->draws[row])) <= DIBIT_MAX_CODE,
                "codes are in range");
        if (draw() % 64 == 0) {
            const uint8_t count = (uint8_t)(draw() % 17);
            require(dibit_decode_bits(&decoder, count) >> count == 0, "bits are in range");
        }
    }
    free(bytes);
}

static void one_round(void) {
    const size_t rows = 1 + (size_t)(draw() >> (draw() % 64 ? 6 + draw() % 8 : 0));
    const size_t channels = 1 + draw() % 4U;
    const size_t entries = rows * channels;
    int16_t *codes = allocate(2 * entries);
    int16_t *again = allocate(2 * entries);
    uint16_t *draws = allocate(2 * entries);
    uint8_t *varies = allocate(channels);
    for (size_t channel = 0; channel < channels; channel++) {
        waveform wave = {(uint8_t)(draw() % SHAPES), INT32_C(1) << draw() % 14, 0, 0};
        const uint16_t gaps = (uint16_t)(draw() % 2 ? 0 : draw() >> draw() % 12);
        const bool extreme = draw() % 8 == 0;
        varies[channel] = draw() % 16 != 0;
        for (size_t at = channel; at < entries; at += channels) {
            codes[at] = (int16_t)(draw() < gaps ? DIBIT_ABSENT : next_code(&wave) * varies[channel]);
            draws[at] = (uint16_t)(extreme ? draw() % 2 * UINT16_MAX : draw());
        }
    }
    const dibit_span span = {rows, channels, draws, varies};
    const size_t size = dibit_encode_span(&span, codes, NULL, 0);
    require(size > 0 && size <= entries * DIBIT_MAX_ENTRY_BYTES + 1, "the size is within its bound");
    const size_t too_few = draw() % size;
    uint8_t *bytes = allocate(too_few);
    require(dibit_encode_span(&span, codes, bytes, too_few) == size, "a full buffer still counts");
    free(bytes);
    bytes = allocate(size);
    require(dibit_encode_span(&span, codes, bytes, size) == size, "counting gives the size");
    require(dibit_decode_span(&span, bytes, size, again), "good bytes are accepted");
    require(memcmp(codes, again, 2 * entries) == 0, "codes come back");
    for (int turn = 0; turn < 6; turn++) {
        decode_damaged(&span, bytes, size, again);
    }
    free(bytes);
    free(varies);
    free(draws);
    free(again);
    free(codes);
}

int main(int count, char **arguments) {
    require(count == 4, "usage: fuzz SEED ROUNDS SECONDS");
    const unsigned long seed = strtoul(arguments[1], NULL, 10);
    const unsigned long rounds = strtoul(arguments[2], NULL, 10);
    const clock_t end = clock() + strtol(arguments[3], NULL, 10) * CLOCKS_PER_SEC;
    for (unsigned long round = 0; round < rounds || clock() < end; round++) {
        random_state = (uint32_t)((seed * 40503 + round) * 2654435761U) | 1;
        one_round();
    }
    (void)printf("%lu damaged spans, %lu accepted\n", decoded, accepted);
    return 0;
}
