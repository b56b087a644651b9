/* Invariants, which hold for any codes and any bytes, and keep all arithmetic from overflowing:
 *
 * - Values count in 2^-14 steps. Predictions, and the values that the model learns from, lie within 2^27.
 * - So residuals lie within 2^29, and all running means of sizes below 2^30.
 * - The slope and the weights count in 2^-24, and stay within 1 and 32.
 * - Between symbols, the coder's range is at least 2^24, and the decoder's offset is below it.
 */
#include "dibit.h"

/* C99 leaves the right shift of a negative number to the compiler. This fails unless it rounds down. */
typedef char dibit_needs_arithmetic_shifts[(INT32_C(-3) >> 1 == -2 && INT64_C(-3) >> 1 == -2) ? 1 : -1];

/* A call would cost more than most of these functions do, and a build for size would not inline them. */
#ifdef __GNUC__
#define HOT static inline __attribute__((always_inline))
#else
#define HOT static inline
#endif
#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define UNROLLED
#endif
/* An AVR would copy the tables into its scarce RAM. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define IN_FLASH PROGMEM
#define READ_FLASH(address) pgm_read_word(address)
#else
#define IN_FLASH
#define READ_FLASH(address) (*(address))
#endif

#define STEP_BITS 14
#define STEP (INT32_C(1) << STEP_BITS)
#define MAX_VALUE (INT32_C(1) << 27)
#define UNITY (INT32_C(1) << 24)
/* At this scale a channel that stays put costs about 0.01 bit per value. */
#define MIN_SCALE INT32_C(32)
/* After 2^SETTLED codes the model learns at a steady rate. */
#define SETTLED 8

/* Probabilities count in 2^-16: HALF on either side of the prediction, one more for each of the 2 * REACH + 1
 * bins so that none is impossible, and the rest for the escape, after which a code goes as it is. */
#define TOTAL (UINT32_C(1) << 16)
#define HALF INT32_C(32728)
#define REACH 31
#define ESCAPE ((uint32_t)(2 * HALF + 2 * REACH + 1))
#define CODE_BITS 14

#define MIN_RANGE (UINT32_C(1) << 24)

/* The distribution of the prediction's error, at every quarter of its scale: a logistic with a wider one
 * mixed in. MASS is the probability from 0 to there, and MOMENT the integral of error times probability. */
#define KNOTS 64
static const uint16_t MASS[KNOTS + 1] IN_FLASH = {
    0,     5746,  11144, 15926, 19947, 23183, 25697, 27597, 29005, 30032, 30774, 31306, 31687,
    31959, 32153, 32292, 32392, 32464, 32517, 32556, 32585, 32608, 32625, 32638, 32649, 32658,
    32666, 32672, 32678, 32683, 32687, 32691, 32694, 32697, 32700, 32702, 32705, 32707, 32709,
    32711, 32712, 32714, 32715, 32716, 32718, 32719, 32720, 32720, 32721, 32722, 32723, 32723,
    32724, 32724, 32725, 32725, 32726, 32726, 32726, 32727, 32727, 32727, 32728, 32728, 32728};
static const uint16_t MOMENT[KNOTS + 1] IN_FLASH = {
    0,     717,   2740,  5725,  9240,  12877, 16330, 19414, 22051, 24231, 25992, 27387, 28481,
    29330, 29984, 30487, 30874, 31171, 31403, 31583, 31724, 31842, 31933, 32006, 32071, 32126,
    32177, 32217, 32258, 32293, 32323, 32353, 32377, 32401, 32426, 32444, 32470, 32488, 32507,
    32526, 32536, 32556, 32567, 32577, 32599, 32610, 32622, 32622, 32633, 32646, 32658, 32658,
    32671, 32671, 32684, 32684, 32698, 32698, 32698, 32713, 32713, 32713, 32728, 32728, 32728};

HOT int32_t clamp(int32_t value, int32_t limit) {
    const int32_t capped = value > limit ? limit : value;
    return capped < -limit ? -limit : capped;
}

HOT int32_t magnitude(int32_t value) {
    return value < 0 ? -value : value;
}

/* ---- The range coder ---- */

void dibit_encoder_start(dibit_encoder *encoder, uint8_t *bytes, size_t capacity) {
    *encoder = (dibit_encoder){.capacity = capacity, .range = UINT32_MAX};
    encoder->bytes = bytes;
}

HOT void advance(dibit_encoder *encoder, uint32_t distance) {
    encoder->low += distance;
    if (encoder->low < distance && encoder->size <= encoder->capacity) {
        size_t at = encoder->size;
        while (at > 0 && ++encoder->bytes[at - 1] == 0) {
            at--;
        }
    }
}

HOT void emit(dibit_encoder *encoder) {
    if (encoder->size < encoder->capacity) {
        encoder->bytes[encoder->size] = (uint8_t)(encoder->low >> 24);
    }
    encoder->size++;
    encoder->low <<= 8;
}

/* Codes the symbol that owns the probability from `start` to `stop`. */
HOT void put(dibit_encoder *encoder, uint32_t start, uint32_t stop) {
    const uint32_t unit = encoder->range >> 16;
    advance(encoder, unit * start);
    uint32_t range = unit * (stop - start);
    for (; range < MIN_RANGE; range <<= 8) {
        emit(encoder);
    }
    encoder->range = range;
}

void dibit_encode_bits(dibit_encoder *encoder, uint16_t bits, uint8_t count) {
    const uint32_t width = TOTAL >> count;
    put(encoder, bits * width, bits * width + width);
}

size_t dibit_encoder_finish(dibit_encoder *encoder) {
    /* The range holds a number whose last three bytes are zero, and the decoder supplies those itself. */
    advance(encoder, MIN_RANGE - 1);
    emit(encoder);
    return encoder->size;
}

HOT void absorb(dibit_decoder *decoder) {
    decoder->offset <<= 8;
    if (decoder->position < decoder->size) {
        decoder->offset |= decoder->bytes[decoder->position];
    } else if (decoder->position - decoder->size >= 3) {
        decoder->failed = true;
        return;
    }
    decoder->position++;
}

void dibit_decoder_start(dibit_decoder *decoder, const uint8_t *bytes, size_t size) {
    *decoder = (dibit_decoder){.bytes = bytes, .size = size, .range = UINT32_MAX};
    for (uint8_t i = 0; i < 4; i++) {
        absorb(decoder);
    }
}

/* A point within the next symbol's probability. */
HOT uint32_t peek(dibit_decoder *decoder) {
    const uint32_t point = decoder->offset / (decoder->range >> 16);
    if (point < TOTAL) {
        return point;
    }
    decoder->failed = true;
    decoder->offset = 0;
    return 0;
}

HOT void take(dibit_decoder *decoder, uint32_t start, uint32_t stop) {
    const uint32_t unit = decoder->range >> 16;
    decoder->offset -= unit * start;
    uint32_t range = unit * (stop - start);
    for (; range < MIN_RANGE; range <<= 8) {
        absorb(decoder);
    }
    decoder->range = range;
}

uint16_t dibit_decode_bits(dibit_decoder *decoder, uint8_t count) {
    const uint32_t width = TOTAL >> count;
    const uint32_t bits = peek(decoder) >> (16 - count);
    take(decoder, bits * width, bits * width + width);
    return (uint16_t)bits;
}

bool dibit_decoder_finish(const dibit_decoder *decoder) {
    return !decoder->failed && decoder->position == decoder->size + 3 && decoder->offset < MIN_RANGE;
}

/* ---- The model ---- */

/* The distribution of the next code. Bin 0 begins at `code`, and a bin holds 2^shift codes. */
typedef struct {
    int32_t scale;    /* The mean size of the prediction's error. */
    int32_t code;     /* The code that the prediction would get. */
    int32_t fraction; /* How far the prediction lies above that code's lower edge. */
    uint32_t inverse;
    uint8_t shift;
} forecast;

void dibit_model_start(dibit_model *model) {
    *model = (dibit_model){.slope = UNITY - UNITY / 8, .fast = STEP / 2, .slow = STEP / 2};
}

HOT forecast predict(const dibit_model *model, uint16_t draw) {
    forecast next;
    const int32_t dithered = model->prediction + (int32_t)(draw >> 2);
    next.code = dithered >> STEP_BITS;
    next.fraction = dithered - next.code * STEP;
    next.scale = model->fast + ((model->slow - model->fast) >> 2);
    next.scale = next.scale < MIN_SCALE ? MIN_SCALE : next.scale;
    next.shift = 0;
    while (next.scale >> next.shift >= 2 * STEP) {
        next.shift++;
    }
    next.inverse = (UINT32_C(1) << 26) / (uint32_t)(next.scale >> next.shift);
    return next;
}

/* The lower edge of a bin: the probability of all bins below it, and its place among the knots in 2^-8. */
typedef struct {
    uint32_t below, place;
} edge;

HOT int32_t look_up(const uint16_t *table, uint32_t place) {
    const uint16_t *knot = table + (place >> 8);
    const uint16_t below = READ_FLASH(knot), above = READ_FLASH(knot + 1);
    return (int32_t)(below + ((uint32_t)(above - below) * (place & 255) >> 8));
}

HOT edge edge_of(const forecast *next, int32_t bin) {
    const int32_t distance = magnitude(bin * STEP - (next->fraction >> next->shift));
    const int32_t farthest = KNOTS / 4 * (next->scale >> next->shift) - 1;
    const uint32_t place = (uint32_t)(distance < farthest ? distance : farthest) * next->inverse >> 16;
    const int32_t mass = look_up(MASS, place);
    return (edge){(uint32_t)(HALF + (bin > 0 ? mass : -mass) + bin + REACH), place};
}

/* A running mean starts as a plain one: its weight halves as the count doubles, down to 2^-slowest. */
HOT int32_t weighted(int32_t change, uint8_t level, uint8_t slowest) {
    return change >> (level < slowest ? level : slowest);
}

/* value / (size + STEP / 50) in 2^-12, and within 2. The added fiftieth of a step keeps a silent channel from
 * teaching the model anything. */
HOT int16_t ratio(int32_t value, int32_t size) {
    const int32_t floored = size + STEP / 50;
    return (int16_t)(clamp(value, 2 * floored) * (int32_t)((UINT32_C(1) << 29) / (uint32_t)floored) >> 17);
}

/* Predicts the value after `last`. A residual is a value less its trend, and the latest DIBIT_TAPS count:
 *
 *     trend      = mean + slope * (last - mean)
 *     prediction = trend + sum of weights * residuals
 */
HOT void look_ahead(dibit_model *model) {
    model->trend = model->mean + (int32_t)((int64_t)model->slope * (model->last - model->mean) >> 24);
    int64_t sum = 0;
    UNROLLED
    for (size_t tap = 0; tap < DIBIT_TAPS; tap++) {
        sum += (int64_t)model->weights[tap] * model->residuals[model->newest + tap];
    }
    sum = (sum >> 24) + model->trend;
    sum = sum > MAX_VALUE ? MAX_VALUE : sum;
    model->prediction = sum < -MAX_VALUE ? -MAX_VALUE : (int32_t)sum;
}

/* `error` and `size` are the expected error of the prediction, and its expected magnitude. */
HOT void adapt(dibit_model *model, const forecast *next, int32_t error, int32_t size, uint8_t level) {
    const int32_t value = clamp(model->prediction + error, MAX_VALUE);
    const int32_t deviation = model->last - model->mean;
    const int32_t residual = value - model->trend;
    const size_t before = model->newest;
    const size_t at = (before + DIBIT_TAPS - 1) % DIBIT_TAPS;
    model->last = value;
    /* The first value's distance from the origin says nothing of how well later ones can be predicted. */
    if (level == 0) {
        model->trend = model->prediction = (int32_t)((int64_t)model->slope * value >> 24);
        return;
    }
    model->mean += (value - model->mean + 32) >> 6;
    /* Each is stored twice, so that the latest eight always lie side by side. */
    model->residuals[at] = model->residuals[at + DIBIT_TAPS] = residual;
    model->newest = at;
    /* Before the slope and the weights learn, so that a processor can overlap that with the next code. */
    look_ahead(model);

    model->fast += weighted(size - model->fast, level, 3);
    model->slow += weighted((size < 4 * next->scale ? size : 4 * next->scale) - model->slow, level, 5);
    model->swing += weighted(magnitude(deviation) + (magnitude(residual) >> 2) - model->swing, level, 6);
    model->roughness += weighted(magnitude(residual) - model->roughness, level, 3);

    const int32_t lean = (int32_t)ratio(residual, model->swing) * ratio(deviation, model->swing);
    model->slope = clamp(model->slope + (lean >> level), UNITY);
    const int16_t gain =
        (int16_t)(ratio(error, (next->scale + model->roughness) >> 1) >> (level < 7 ? 6 : 7));
    UNROLLED
    for (size_t tap = 0; tap < DIBIT_TAPS; tap++) {
        model->weights[tap] += (int32_t)gain * model->ratios[before + tap];
    }
    model->ratios[at] = model->ratios[at + DIBIT_TAPS] = ratio(residual, model->roughness);
}

/* Counts a code, and returns log2 of the count, rounded down and at most SETTLED. */
HOT uint8_t count(dibit_model *model) {
    model->count++;
    if (model->level < SETTLED && model->count >> model->level > 1) {
        model->level++;
    }
    /* A weight moves by at most 2^20 at a time, so it is enough to clamp it at every 256th. */
    if ((model->count & 255) == 0) {
        for (size_t tap = 0; tap < DIBIT_TAPS; tap++) {
            model->weights[tap] = clamp(model->weights[tap], 16 * UNITY);
        }
    }
    return model->level;
}

/* A code tells only which step its value fell in. Under one bit per value, that step is far wider than the
 * error, and its middle is mostly dither. So the model learns from where in the step it expects the value. */
HOT void learn(dibit_model *model, const forecast *next, int32_t code, edge start, edge stop) {
    const uint32_t width = stop.below - start.below;
    const int32_t bin = code - next->code;
    const int32_t middle = bin * STEP - next->fraction + STEP / 2;
    int32_t error = middle;
    int32_t size = magnitude(middle);
    if (next->scale < STEP / 2 && width > 64) {
        const int32_t lower = look_up(MOMENT, start.place);
        const int32_t upper = look_up(MOMENT, stop.place);
        size = (int32_t)((uint32_t)next->scale * (uint32_t)magnitude(upper - lower) / width);
        error = middle + clamp((upper < lower ? -size : size) - middle, STEP / 2);
        const int32_t around = (int32_t)((uint32_t)next->scale * (uint32_t)(upper + lower) / width);
        /* No branch, since the processor could not foresee it. */
        size = magnitude(error) + (bin == 0) * (around - magnitude(error));
    } else if (next->scale < STEP / 2) {
        /* Far out in the tail, the value lies about one scale beyond the nearer edge. */
        size -= STEP / 2 - next->scale;
        error = middle < 0 ? -size : size;
    }
    adapt(model, next, error, size, count(model));
}

void dibit_encode(dibit_encoder *encoder, dibit_model *model, int16_t code, uint16_t draw) {
    const forecast next = predict(model, draw);
    const int32_t bin = (code - next.code) >> next.shift;
    edge start = {ESCAPE, 0};
    edge stop = {TOTAL, 0};
    if (magnitude(bin) <= REACH) {
        start = edge_of(&next, bin);
        stop = edge_of(&next, bin + 1);
    }
    put(encoder, start.below, stop.below);
    if (start.below == ESCAPE) {
        dibit_encode_bits(encoder, (uint16_t)(code + DIBIT_MAX_CODE), CODE_BITS);
    } else if (next.shift > 0) {
        dibit_encode_bits(encoder, (uint16_t)(code - next.code - bin * (INT32_C(1) << next.shift)),
                          next.shift);
    }
    learn(model, &next, code, start, stop);
}

/* The bin that most likely holds the point. It only shortens the search, and has no say in the result. */
HOT int32_t guess(const forecast *next, uint32_t point) {
    /* MASS inverted: the error in 64ths of the scale, in the middle of every 512 of probability. */
    static const uint8_t ERRORS[64] = {
        1,  2,  4,  5,  6,  8,  9,  11,  12,  14,  15,  16,  18,  19,  21,  22,  24,  26,  27,  29, 30, 32,
        33, 35, 37, 38, 40, 42, 44, 45,  47,  49,  51,  53,  55,  57,  59,  61,  63,  65,  68,  70, 73, 75,
        78, 81, 84, 87, 90, 94, 97, 102, 106, 110, 115, 121, 127, 135, 143, 153, 166, 184, 211, 255};
    const int32_t side = point < TOTAL / 2 ? -1 : 1;
    const int32_t error =
        ERRORS[(point ^ (side < 0 ? UINT32_MAX : 0)) >> 9 & 63] * (next->scale >> next->shift) >> 6;
    return (side * error + (next->fraction >> next->shift)) >> STEP_BITS;
}

int16_t dibit_decode(dibit_decoder *decoder, dibit_model *model, uint16_t draw) {
    const forecast next = predict(model, draw);
    const uint32_t point = peek(decoder);
    edge start = {ESCAPE, 0};
    edge stop = {TOTAL, 0};
    int32_t bin = 0;
    if (point < ESCAPE) {
        bin = next.scale < STEP / 2 ? 0 : guess(&next, point);
        start = edge_of(&next, bin);
        stop = edge_of(&next, bin + 1);
        while (point < start.below && bin > -REACH) {
            stop = start;
            start = edge_of(&next, --bin);
        }
        while (point >= stop.below && bin < REACH) {
            start = stop;
            stop = edge_of(&next, ++bin + 1);
        }
    }
    int32_t code = INT32_MAX;
    if (start.below <= point && point < stop.below) {
        take(decoder, start.below, stop.below);
        code = next.code + bin * (INT32_C(1) << next.shift);
        if (start.below == ESCAPE) {
            code = (int32_t)dibit_decode_bits(decoder, CODE_BITS) - DIBIT_MAX_CODE;
        } else if (next.shift > 0) {
            code += dibit_decode_bits(decoder, next.shift);
        }
    }
    if (magnitude(code) > DIBIT_MAX_CODE) {
        decoder->failed = true;
        return 0;
    }
    learn(model, &next, code, start, stop);
    return (int16_t)code;
}

/* ---- Spans ---- */

/* The chance that an entry is absent, by whether the ones above it and to its left are. */
typedef struct {
    uint16_t chance[4];
} gap_model;

static const gap_model FIRST_CHANCES = {{1024, 32768, 32768, 64512}};

static uint16_t *gap_chance(gap_model *gaps, const dibit_span *span, const int16_t *codes, size_t at,
                            size_t channel) {
    const bool above = at >= span->channels && codes[at - span->channels] == DIBIT_ABSENT;
    const bool left = channel > 0 && codes[at - 1] == DIBIT_ABSENT;
    return &gaps->chance[(above ? 1 : 0) + (left ? 2 : 0)];
}

/* The shifts keep every chance from 31 to 65504. */
static void learn_gap(uint16_t *chance, bool absent) {
    *chance = (uint16_t)(absent ? *chance + ((UINT16_MAX - *chance) >> 5) : *chance - (*chance >> 5));
}

size_t dibit_encode_span(const dibit_span *span, const int16_t *codes, uint8_t *bytes, size_t capacity) {
    const size_t entries = span->rows * span->channels;
    dibit_encoder encoder;
    dibit_encoder_start(&encoder, bytes, capacity);
    gap_model gaps = FIRST_CHANCES;
    for (size_t channel = 0; channel < span->channels; channel++) {
        bool gappy = false;
        for (size_t at = channel; at < entries; at += span->channels) {
            if (codes[at] == DIBIT_ABSENT) {
                gappy = true;
            } else if (magnitude(codes[at]) > DIBIT_MAX_CODE) {
                return 0;
            }
        }
        dibit_encode_bits(&encoder, gappy, 1);
        dibit_model model;
        dibit_model_start(&model);
        for (size_t at = channel; at < entries; at += span->channels) {
            const bool absent = codes[at] == DIBIT_ABSENT;
            if (gappy) {
                uint16_t *chance = gap_chance(&gaps, span, codes, at, channel);
                put(&encoder, absent ? 0 : *chance, absent ? *chance : TOTAL);
                learn_gap(chance, absent);
            }
            if (!absent && span->varies[channel]) {
                dibit_encode(&encoder, &model, codes[at], span->draws[at]);
            }
        }
    }
    return dibit_encoder_finish(&encoder);
}

static bool decode_gap(dibit_decoder *decoder, uint16_t *chance) {
    const bool absent = peek(decoder) < *chance;
    take(decoder, absent ? 0 : *chance, absent ? *chance : TOTAL);
    learn_gap(chance, absent);
    return absent;
}

bool dibit_decode_span(const dibit_span *span, const uint8_t *bytes, size_t size, int16_t *codes) {
    const size_t entries = span->rows * span->channels;
    dibit_decoder decoder;
    dibit_decoder_start(&decoder, bytes, size);
    gap_model gaps = FIRST_CHANCES;
    for (size_t channel = 0; channel < span->channels && !decoder.failed; channel++) {
        const bool gappy = dibit_decode_bits(&decoder, 1) != 0;
        dibit_model model;
        dibit_model_start(&model);
        for (size_t at = channel; at < entries && !decoder.failed; at += span->channels) {
            if (gappy && decode_gap(&decoder, gap_chance(&gaps, span, codes, at, channel))) {
                codes[at] = DIBIT_ABSENT;
            } else if (span->varies[channel]) {
                codes[at] = dibit_decode(&decoder, &model, span->draws[at]);
            } else {
                codes[at] = 0;
            }
        }
    }
    return dibit_decoder_finish(&decoder);
}
