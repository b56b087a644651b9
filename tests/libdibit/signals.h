/* Seeded codes of many shapes, in integers, so that every machine makes the same ones. */
#include "dibit.h"

#define SHAPES 8

static uint32_t random_state = 1;

static uint16_t draw(void) {
    random_state ^= random_state << 13;
    random_state ^= random_state >> 17;
    random_state ^= random_state << 5;
    return (uint16_t)(random_state >> 16);
}

typedef struct {
    uint8_t shape;
    int32_t size, last, before;
} waveform;

static int16_t next_code(waveform *wave) {
    const int32_t noise = (int32_t)draw() % (2 * wave->size + 1) - wave->size;
    int32_t code = noise;
    switch (wave->shape) {
    case 1: /* A random walk. */
        code += wave->last;
        break;
    case 2: /* A resonance. */
        code = noise / 16 + wave->last * 15 / 8 - wave->before;
        break;
    case 3: /* Silence with rare jumps. */
        code = draw() % 128 ? wave->last : noise;
        break;
    case 4: /* From one end of the range to the other. */
        code = wave->last > 0 ? -DIBIT_MAX_CODE : DIBIT_MAX_CODE;
        break;
    case 5: /* Either end, or none. */
        code = noise * DIBIT_MAX_CODE;
        break;
    case 6: /* Growth that drives the weights outward. */
        code = (wave->last > 4000 || wave->last < -4000) ? noise % 2 : 1 - 3 * wave->last;
        break;
    case 7: /* Silence with rare spikes. */
        code = draw() % 64 ? 0 : noise;
        break;
    default:
        break;
    }
    wave->before = wave->last;
    wave->last = code > DIBIT_MAX_CODE ? DIBIT_MAX_CODE : code < -DIBIT_MAX_CODE ? -DIBIT_MAX_CODE : code;
    return (int16_t)wave->last;
}
