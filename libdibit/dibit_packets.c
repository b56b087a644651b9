/* Invariants:
 *
 * - No step or scale depends on the dither of the values that it codes. If codes don't fit after all, they
 *   are not made again from the rows: what they decode to is coded more coarsely under fresh dither, and the
 *   packet names both steps. So the noise keeps its known variance whichever packets overflow.
 * - A value lies within 4,097 steps of its origin, so that it fits 30 bits in 2^-16 steps.
 *
 * protocol/dibit_protocol/packets/plain.py is the same in Python, under the same names.
 */
#include "dibit.h"

/* A channel's spread is taken over about this many rows. */
#define MEMORY 8192
#define MAX_EXPONENT 191
#define MAX_RATIO 15
/* A lane is one of a channel's independent sequences of dither. Those from this one on are for trials, which
 * only count bytes. */
#define TRIAL 4

/* The step of exponent e is 2^(e / 4) / DIVISORS[e % 4]: four to the octave. */
static const uint8_t DIVISORS[4] = {32, 27, 23, 19};

/* One packet in the making. */
typedef struct {
    dibit_sensor *sensor;
    const void *rows;
    bool wide;
    size_t count, channels;
    uint64_t seed;
    uint8_t ratios[DIBIT_MAX_RECODINGS + 1];
} job;

static int32_t entry(const job *work, size_t at) {
    return work->wide ? ((const int32_t *)work->rows)[at] : ((const int16_t *)work->rows)[at];
}

static uint32_t distance(int32_t from, int32_t to) {
    return from > to ? (uint32_t)from - (uint32_t)to : (uint32_t)to - (uint32_t)from;
}

static int32_t within(int32_t value, int32_t least, int32_t most) {
    const int32_t capped = value > most ? most : value;
    return capped < least ? least : capped;
}

static uint8_t bit_length(uint64_t value) {
    uint8_t length = 0;
    for (; value > 255; value >>= 8) {
        length = (uint8_t)(length + 8);
    }
    for (uint8_t rest = (uint8_t)value; rest > 0; rest >>= 1) {
        length++;
    }
    return length;
}

/* About 8 * log2(value), and 0 for 0. */
static int16_t logarithm(uint64_t value) {
    const uint8_t length = bit_length(value);
    return (int16_t)(value ? 8 * length - 8 + (int)(value << (64 - length) >> 60 & 7) : 0);
}

static uint32_t square_root(uint32_t value) {
    uint32_t root = 0;
    for (uint32_t bit = UINT32_C(1) << 15; bit > 0; bit >>= 1) {
        root |= (root | bit) * (root | bit) <= value ? bit : 0;
    }
    return root;
}

/* ---- Dither ---- */

/* SplitMix64, addressed by counter. */
static uint64_t word(uint64_t key, uint64_t number) {
    uint64_t mixed = key + (number + 1) * UINT64_C(0x9E3779B97F4A7C15);
    mixed = (mixed ^ mixed >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    mixed = (mixed ^ mixed >> 27) * UINT64_C(0x94D049BB133111EB);
    return mixed ^ mixed >> 31;
}

typedef struct {
    uint64_t key, word;
} lane;

static lane open_lane(uint64_t seed, size_t channel, uint8_t number) {
    return (lane){word(seed, 8 * channel + number), 0};
}

/* Takes a lane's draws in order, `number` counting from 0. */
static uint16_t next_draw(lane *dither, size_t number) {
    dither->word = number % 4 == 0 ? word(dither->key, number / 4) : dither->word >> 16;
    return (uint16_t)dither->word;
}

/* ---- The budget kind ---- */

/* Notes for each channel its mean in this packet (`middle`), the exponent of its usual spread (`usual`), and
 * the finest exponent that its range in this packet allows (`finest`). */
static void survey(const job *work) {
    dibit_sensor *sensor = work->sensor;
    const size_t entries = work->count * work->channels;
    const uint16_t before = sensor->seen;
    const bool fades = before >= MEMORY;
    const uint16_t kept = (uint16_t)(before - (fades ? before / 4 : 0));
    sensor->seen = (uint16_t)(kept + work->count);
    for (size_t column = 0; column < work->channels; column++) {
        dibit_channel *channel = &sensor->channels[column];
        int32_t low = INT32_MAX, high = INT32_MIN;
        int64_t sum = 0;
        for (size_t at = column; at < entries; at += work->channels) {
            const int32_t value = entry(work, at);
            low = value < low ? value : low;
            high = value > high ? value : high;
            sum += value;
        }
        channel->middle = (int32_t)(sum / (int64_t)work->count);
        /* The sum fades in the same ratio as the count, or a large offset would seem to move. */
        channel->sum = (fades ? channel->sum * kept / before : channel->sum) + sum;
        const int32_t mean = (int32_t)(channel->sum / sensor->seen);
        uint64_t energy = channel->energy - (fades ? channel->energy / 4 : 0);
        for (size_t at = column; at < entries; at += work->channels) {
            const uint32_t apart = distance(entry(work, at), mean);
            const uint32_t capped = apart >> 24 ? UINT32_C(1) << 24 : apart;
            energy += (uint64_t)capped * capped;
        }
        channel->energy = energy;
        const uint32_t range = distance(low, high);
        /* A spike stays in the spread for long, and must not drown all the calm rows that follow it. */
        channel->usual = (int16_t)within((logarithm(energy) - logarithm(sensor->seen)) >> 2, -20,
                                         logarithm(range) / 2 + 12);
        channel->finest = (int16_t)(range ? within(4 * (bit_length(range) - 7), 1, MAX_EXPONENT) : 0);
    }
}

/* An origin counts in 2^grain, which is about half a step. */
static uint8_t grain(uint8_t exponent) {
    return (uint8_t)within(exponent / 4 - 6, 0, 31);
}

/* Writes a channel's exponent and origin, and returns the origin. */
static int64_t put_grid(dibit_encoder *encoder, uint8_t exponent, int32_t middle) {
    const int64_t unit = INT64_C(1) << grain(exponent);
    const int64_t rounded = (middle + unit / 2) >> grain(exponent);
    const uint64_t folded = (uint64_t)(rounded < 0 ? -2 * rounded : 2 * rounded + 1);
    const uint8_t length = (uint8_t)(bit_length(folded) - 1);
    if (length > 15) {
        dibit_encode_bits(encoder, 1, 1);
        dibit_encode_bits(encoder, exponent, 7);
        dibit_encode_bits(encoder, (uint16_t)((uint32_t)middle >> 16 ^ 0x8000), 16);
        dibit_encode_bits(encoder, (uint16_t)middle, 16);
        return middle;
    }
    dibit_encode_bits(encoder, 0, 1);
    dibit_encode_bits(encoder, exponent, 8);
    dibit_encode_bits(encoder, length, 4);
    dibit_encode_bits(encoder, (uint16_t)((uint16_t)folded - (1U << length)), length);
    return rounded * unit;
}

static void put_channel(const job *work, dibit_encoder *encoder, size_t column, uint8_t last, bool trial) {
    const dibit_channel *channel = &work->sensor->channels[column];
    /* Each level coarsens one more channel by a quarter of an octave. */
    const int32_t share = (work->sensor->level + (int32_t)column) / (int32_t)work->channels;
    const uint8_t exponent =
        (uint8_t)(channel->finest ? within(channel->usual + share - 32, channel->finest, MAX_EXPONENT) : 0);
    const int64_t origin = put_grid(encoder, exponent, channel->middle);
    if (exponent == 0) {
        return;
    }
    lane lanes[DIBIT_MAX_RECODINGS + 1];
    for (uint8_t stage = 0; stage <= last; stage++) {
        lanes[stage] = open_lane(work->seed, column, (uint8_t)(stage + (trial && stage == last ? TRIAL : 0)));
    }
    dibit_model model;
    dibit_model_start(&model);
    const int32_t factor = DIVISORS[exponent % 4] * INT32_C(65536);
    for (size_t row = 0; row < work->count; row++) {
        int32_t value =
            (int32_t)((entry(work, row * work->channels + column) - origin) * factor >> exponent / 4);
        for (uint8_t stage = 0;; stage++) {
            const uint16_t draw = next_draw(&lanes[stage], row);
            const int32_t code = (value + draw) >> 16;
            if (stage == last) {
                dibit_encode(encoder, &model, (int16_t)code, draw);
                break;
            }
            const uint8_t ratio = work->ratios[stage];
            value =
                (int32_t)((int64_t)(code * 65536 - draw + 32768) * DIVISORS[ratio % 4] >> (5 + ratio / 4));
        }
    }
}

/* Codes the body, with its values coarsened `recodings` times. Without `bytes` it is a trial. Returns its
 * approximate size in bits, which is at most 8 * room if and only if it fits. */
static int32_t put_body(const job *work, uint8_t recodings, uint8_t *bytes, size_t room) {
    dibit_encoder encoder;
    dibit_encoder_start(&encoder, bytes, room);
    for (uint8_t stage = 0; stage < recodings; stage++) {
        dibit_encode_bits(&encoder, 1, 1);
        dibit_encode_bits(&encoder, work->ratios[stage], 4);
    }
    dibit_encode_bits(&encoder, 0, 1);
    for (size_t column = 0; column < work->channels; column++) {
        put_channel(work, &encoder, column, recodings, bytes == NULL);
    }
    const int32_t unused = bit_length(encoder.range) - 25;
    return 8 * (int32_t)dibit_encoder_finish(&encoder) - unused;
}

/* Newton's method on the size, from the last packet's level. A small last move needs no trial of its own. */
static void choose_level(const job *work, int32_t wanted, uint8_t patience) {
    const int32_t channels = (int32_t)work->channels;
    for (uint8_t trials = 1; trials <= 12; trials++) {
        const int32_t bits = put_body(work, 0, NULL, 0);
        /* The bits that an octave saves. At low rates that is less than one for each value. */
        const int32_t octave =
            within((bits + (bits > wanted ? wanted : bits)) / 4, 1, (int32_t)work->count * channels);
        const int32_t excess = (bits - wanted) * 4 * channels;
        const int32_t move =
            within((excess > 0 ? excess + octave - 1 : excess) / octave, -12 * channels, 12 * channels);
        const int32_t before = work->sensor->level;
        work->sensor->level = (int16_t)within(before + move, 0, 96 * channels);
        if (work->sensor->level == before ||
            (move <= channels / 3 + 1 && (move >= -2 * channels || trials >= patience))) {
            return;
        }
    }
}

static int put_budget(job *work, uint8_t *bytes, size_t room) {
    const bool first = work->sensor->seen == 0;
    if (first) {
        work->sensor->level = (int16_t)(52 * work->channels);
    }
    survey(work);
    const int32_t most = 8 * (int32_t)room;
    /* About two standard deviations of the difference between a trial and the real thing. */
    const int32_t entries = (int32_t)work->count * (int32_t)work->channels;
    const int32_t margin = (int32_t)square_root((uint32_t)within(most, 0, 2 * entries) * 3 / 2);
    choose_level(work, most - margin, first ? 8 : 2);
    for (uint8_t recodings = 0;; recodings++) {
        const int32_t bits = put_body(work, recodings, bytes, room);
        if (bits <= most) {
            return (int)((bits + 7) / 8);
        }
        if (recodings == DIBIT_MAX_RECODINGS) {
            return DIBIT_NO_ROOM;
        }
        uint8_t *ratio = &work->ratios[recodings];
        *ratio = 3;
        while (*ratio < MAX_RATIO &&
               put_body(work, (uint8_t)(recodings + 1), NULL, 0) > most - (recodings + 1) * margin) {
            *ratio = (uint8_t)(*ratio + 2);
        }
    }
}

static int64_t take_grid(dibit_decoder *decoder, uint8_t *exponent) {
    if (dibit_decode_bits(decoder, 1)) {
        *exponent = (uint8_t)dibit_decode_bits(decoder, 7);
        const int64_t high = dibit_decode_bits(decoder, 16) - INT64_C(0x8000);
        return high * 65536 + dibit_decode_bits(decoder, 16);
    }
    *exponent = (uint8_t)dibit_decode_bits(decoder, 8);
    const uint8_t length = (uint8_t)dibit_decode_bits(decoder, 4);
    const int32_t folded = (INT32_C(1) << length) + dibit_decode_bits(decoder, length);
    return (folded % 2 ? folded / 2 : -folded / 2) * (INT64_C(1) << grain(*exponent));
}

bool dibit_read_body(dibit_body *body, const uint8_t *bytes, size_t size) {
    dibit_decoder decoder;
    dibit_decoder_start(&decoder, bytes, size);
    uint8_t recodings = 0;
    for (; dibit_decode_bits(&decoder, 1); recodings++) {
        body->ratios[recodings] = (uint8_t)dibit_decode_bits(&decoder, 4);
        if (recodings == DIBIT_MAX_RECODINGS || body->ratios[recodings] == 0) {
            return false;
        }
    }
    body->ratios[recodings] = 0;
    for (size_t column = 0; column < body->channels && !decoder.failed; column++) {
        body->origins[column] = take_grid(&decoder, &body->exponents[column]);
        if (body->exponents[column] > MAX_EXPONENT) {
            return false;
        }
        lane dither = open_lane(word(body->key, body->position), column, recodings);
        dibit_model model;
        dibit_model_start(&model);
        for (size_t row = 0; row < body->rows && !decoder.failed; row++) {
            const uint16_t draw = next_draw(&dither, row);
            const int32_t code = body->exponents[column] ? dibit_decode(&decoder, &model, draw) : 0;
            body->levels[row * body->channels + column] = code * 65536 - draw;
        }
    }
    return dibit_decoder_finish(&decoder);
}

/* ---- The online kind ---- */

/* gain / 256 * sqrt(energy * 4^shift / rows), packed as p << 10 | m, which stands for m * 2^(p - 14). */
static uint16_t scale_of(const dibit_channel *channel, uint16_t rows, uint16_t gain) {
    if (channel->energy == 0) {
        return 0;
    }
    const uint8_t lift = (uint8_t)((64 - bit_length(channel->energy)) / 2);
    uint32_t scale = square_root((uint32_t)(channel->energy << 2 * lift >> 32) / rows) * gain;
    int power = 22 + channel->shift - lift;
    for (; scale > 1023 || power < 0; scale >>= 1) {
        power++;
    }
    return (uint16_t)((uint32_t)power << 10 | scale);
}

/* The first n0 rows fix the scales. Until they have all come, a packet has the scales of those so far. */
static void warm_up(const job *work) {
    dibit_sensor *sensor = work->sensor;
    const size_t rows =
        (size_t)within(sensor->device->warmup - (int32_t)sensor->seen, 0, (int32_t)work->count);
    sensor->seen = (uint16_t)(sensor->seen + rows);
    for (size_t column = 0; column < work->channels && rows > 0; column++) {
        dibit_channel *channel = &sensor->channels[column];
        for (size_t row = 0; row < rows; row++) {
            const uint32_t size = distance(entry(work, row * work->channels + column), 0) >> channel->shift;
            channel->energy += (uint64_t)size * size;
            if (channel->energy >> 63) {
                channel->energy >>= 2;
                channel->shift++;
            }
        }
        channel->scale = scale_of(channel, sensor->seen, sensor->device->gain);
    }
}

/* The energy per row that clipping loses, as a logarithm, or 0 if that is under 1% of all. With the scale s,
 * a value x loses nothing up to s, 2 * (|x| - s)^2 up to 2 * s, and x^2 - 2 * s^2 beyond. */
static uint8_t clipping(const job *work, size_t column, uint32_t peak) {
    const uint16_t scale = work->sensor->channels[column].scale;
    /* In these units the peak has 15 bits. */
    const uint8_t length = bit_length(peak);
    const uint64_t wide = (uint64_t)(scale & 1023) << ((scale >> 10) + 1) >> length;
    if (peak == 0 || wide >> 15) {
        return 0;
    }
    const uint32_t limit = (uint32_t)wide;
    uint64_t lost = 0, total = 0;
    for (size_t at = column; at < work->count * work->channels; at += work->channels) {
        const uint32_t size = distance(entry(work, at), 0) << (32 - length) >> 17;
        const uint32_t square = size * size;
        total += square;
        if (size > limit) {
            const uint32_t loss =
                size < 2 * limit ? 2 * (size - limit) * (size - limit) : square - 2 * limit * limit;
            lost += loss;
        }
    }
    const int32_t eighths = logarithm(lost) - logarithm(work->count) + 16 * (length - 15);
    return (uint8_t)(100 * lost > total ? within((eighths + 129) / 3, 1, 255) : 0);
}

static int put_online(const job *work, uint8_t *bytes, size_t size) {
    warm_up(work);
    uint8_t *codes = bytes + 3 * work->channels;
    for (size_t at = 0; at < size; at++) {
        bytes[at] = 0;
    }
    for (size_t column = 0; column < work->channels; column++) {
        const uint16_t scale = work->sensor->channels[column].scale;
        const int32_t limit = (int32_t)(scale & 1023) * 65536;
        lane dither = open_lane(work->seed, column, 0);
        uint32_t peak = 0;
        for (size_t row = 0, at = column; row < work->count; row++, at += work->channels) {
            const int32_t value = entry(work, at);
            peak |= distance(value, 0);
            dither.word = row % 2 == 0 ? word(dither.key, row / 2) : dither.word >> 32;
            const uint32_t pair = (uint32_t)dither.word;
            const int32_t draws = ((int32_t)((pair & 65535) + (pair >> 16)) - 65535) * (scale & 1023);
            const int64_t dithered = (value * (INT64_C(1) << 30) >> (scale >> 10)) + draws;
            const int code = dithered < 0 ? dithered >= -limit : 2 + (dithered >= limit);
            codes[at / 4] = (uint8_t)(codes[at / 4] | code << 2 * (at % 4));
        }
        bytes[3 * column] = (uint8_t)scale;
        bytes[3 * column + 1] = (uint8_t)(scale >> 8);
        bytes[3 * column + 2] = clipping(work, column, peak);
    }
    return (int)size;
}

/* ---- Both kinds ---- */

/* A CRC of 20 bits, which starts from the key and the layout. It takes the packet with its own bits 0. */
static uint32_t check(const dibit_device *device, const uint8_t *packet, size_t size) {
    /* What four shifts under the polynomial 0x96001 make of each nibble. */
    static const uint32_t NIBBLES[16] = {0x00000, 0xEA401, 0xF8801, 0x12C00, 0xDD001, 0x37400,
                                         0x25800, 0xCFC01, 0x96001, 0x7C400, 0x6E800, 0x84C01,
                                         0x4B000, 0xA1401, 0xB3801, 0x59C00};
    uint32_t rest = (uint32_t)word(~device->key, (uint64_t)device->layout << 8 | device->channels) & 0xFFFFF;
    for (size_t at = 0; at < size; at++) {
        rest ^= packet[at];
        rest = rest >> 4 ^ NIBBLES[rest & 15];
        rest = rest >> 4 ^ NIBBLES[rest & 15];
    }
    return rest;
}

static void put_number(uint8_t *bytes, uint64_t number, uint8_t size) {
    for (uint8_t at = 0; at < size; at++, number >>= 8) {
        bytes[at] = (uint8_t)number;
    }
}

static int pack(dibit_sensor *sensor, const void *rows, bool wide, size_t count, uint8_t *packet,
                size_t size) {
    const dibit_device *device = sensor->device;
    if (count == 0 || count > DIBIT_MAX_ROWS) {
        return DIBIT_BAD_COUNT;
    }
    const size_t extra = sensor->pauses ? DIBIT_PAUSE_BYTES : 0;
    const size_t head = DIBIT_HEADER_BYTES + extra;
    const unsigned long least = extra + (device->warmup ? DIBIT_ONLINE_BYTES(count, 1UL * device->channels)
                                                        : DIBIT_BUDGET_BYTES(count, 1UL * device->channels));
    size = size < DIBIT_MAX_BYTES ? size : DIBIT_MAX_BYTES;
    if (size < least) {
        return DIBIT_NO_ROOM;
    }
    if (sensor->row > (device->shared_clock ? UINT64_C(1) << 48 : UINT64_C(1) << 32) - count) {
        return DIBIT_OUT_OF_ROWS;
    }
    const uint64_t position = sensor->row | (device->shared_clock ? 0 : (uint64_t)sensor->boot << 32);
    job work = {sensor, rows, wide, count, device->channels, word(device->key, position), {0}};
    uint8_t *body = packet + head;
    const int length =
        device->warmup ? put_online(&work, body, (size_t)least - head) : put_budget(&work, body, size - head);
    if (length < 0) {
        return length;
    }
    put_number(packet, position, 6);
    /* A count of 0 announces the longer header, and makes a reader that knows none refuse the packet. */
    const uint32_t announced = sensor->pauses ? 0 : (uint32_t)count;
    put_number(packet + 6, announced, 4);
    put_number(packet + DIBIT_HEADER_BYTES, sensor->paused << 12 | count, (uint8_t)extra);
    put_number(packet + 6, check(device, packet, head + (size_t)length) << 12 | announced, 4);
    sensor->row += count;
    return (int)head + length;
}

int dibit_pack16(dibit_sensor *sensor, const int16_t *rows, size_t count, uint8_t *packet, size_t size) {
    return pack(sensor, rows, false, count, packet, size);
}

int dibit_pack32(dibit_sensor *sensor, const int32_t *rows, size_t count, uint8_t *packet, size_t size) {
    return pack(sensor, rows, true, count, packet, size);
}

void dibit_start(dibit_sensor *sensor, const dibit_device *device, dibit_channel *channels, uint16_t boot) {
    *sensor = (dibit_sensor){.device = device, .channels = channels, .boot = boot};
    for (size_t column = 0; column < device->channels; column++) {
        channels[column] = (dibit_channel){0};
    }
}

uint64_t dibit_tell(const dibit_sensor *sensor) {
    return sensor->row;
}

bool dibit_seek(dibit_sensor *sensor, uint64_t row) {
    const bool ahead = row >= sensor->row;
    sensor->row = ahead ? row : sensor->row;
    return ahead;
}

bool dibit_pause(dibit_sensor *sensor, uint64_t rows) {
    if (!dibit_seek(sensor, sensor->row + rows)) {
        return false;
    }
    sensor->pauses = true;
    sensor->paused += (uint32_t)rows;
    return true;
}
