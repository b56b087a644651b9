/* libdibit: rows of whole numbers in, radio-sized packets out, for an aggregator that estimates covariance.
 *
 * Copy dibit.h, dibit.c and dibit_packets.c into your project. They are C99, use integers only, allocate
 * nothing, never wait, keep no global state, and make the same bytes wherever int has 16 bits or more.
 *
 *     #include "device.h"  // printed by `dibit devices add`
 *
 *     static const dibit_device device = DIBIT_DEVICE;
 *     static dibit_channel channels[DIBIT_CHANNELS];
 *     static dibit_sensor sensor;
 *
 *     dibit_start(&sensor, &device, channels, boot);
 *     int size = dibit_pack16(&sensor, &rows[0][0], DIBIT_ROWS_FOR(51), packet, 51);  // again and again
 *     if (size > 0) transmit(packet, size); else report(size);
 *
 * The link may lose, repeat and reorder packets. It must keep their lengths, so don't pad them.
 *
 * WHAT THE FIRMWARE MUST SUPPLY. A row's number tells a new packet from a repeat, and selects its dither. So
 * no number may be used twice under one key.
 *
 * - Without a shared clock, pass a `boot` that this key has never had. Keep a counter in flash or EEPROM, add
 *   one at every start, and STORE IT BEFORE the first packet leaves. It must survive a firmware update. After
 *   65,536 boots, register the device again with a new key. Deep sleep needs no new boot if the sensor and
 *   its channels stay in retained memory.
 * - With a shared sample clock, as in an array, `boot` is ignored. After every start, call dibit_seek with
 *   the clock's count, which must never fall back.
 * - If sampling stops for a while, as in sleep, pack the rows that are left, and call dibit_pause on waking.
 *   Otherwise the aggregator has to guess from the packets' arrival when their rows were taken.
 */
#ifndef DIBIT_H
#define DIBIT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Packets. docs/packets.md specifies their bytes. ---- */

#define DIBIT_HEADER_BYTES 10
#define DIBIT_MAX_ROWS 4095
#define DIBIT_MAX_BYTES 4096
/* After a boot's first dibit_pause, every header is this much longer. Add it to the two sizes below. */
#define DIBIT_PAUSE_BYTES 4

/* The least size for this many rows. An online packet has exactly that size. A budget packet spends whatever
 * it is given: about two bits for each value, header included, is a good choice. */
#define DIBIT_ONLINE_BYTES(rows, channels)                                                                   \
    (DIBIT_HEADER_BYTES + 3 * (channels) + (1UL * (rows) * (channels) + 3) / 4)
#define DIBIT_BUDGET_BYTES(rows, channels)                                                                   \
    (DIBIT_HEADER_BYTES + 3 + 6 * (channels) + 1UL * (rows) * (channels) / 32)

/* With device.h included, these describe that device. They are constants, which #if takes too. */
#define DIBIT_HAS_SHARED_CLOCK DIBIT_FIELD_(DIBIT_FOURTH_, DIBIT_DEVICE)
#define DIBIT_IS_ONLINE (DIBIT_FIELD_(DIBIT_FIFTH_, DIBIT_DEVICE) != 0)
#define DIBIT_LEAST_BYTES(rows)                                                                              \
    (DIBIT_IS_ONLINE ? DIBIT_ONLINE_BYTES(rows, DIBIT_CHANNELS) : DIBIT_BUDGET_BYTES(rows, DIBIT_CHANNELS))
/* The rows to give a packet of this size, which must be DIBIT_LEAST_BYTES(1) or more. An online packet gets
 * all that fit. A budget packet gets those that have 2.5 bits a value, header included, if they fit. */
#define DIBIT_ROWS_FOR(bytes)                                                                                \
    DIBIT_MIN_(DIBIT_MAX_ROWS, DIBIT_IS_ONLINE ? DIBIT_ONLINE_ROWS_(bytes) : DIBIT_BUDGET_ROWS_(bytes))

/* Macros that end in an underscore are private. */
#define DIBIT_FIELD_(pick, fields) pick(fields)
#define DIBIT_FOURTH_(key, layout, channels, shared_clock, warmup, gain) shared_clock
#define DIBIT_FIFTH_(key, layout, channels, shared_clock, warmup, gain) warmup
#define DIBIT_MIN_(a, b) ((a) < (b) ? (a) : (b))
#define DIBIT_ONLINE_ROWS_(bytes) (4 * ((bytes) - DIBIT_LEAST_BYTES(0)) / DIBIT_CHANNELS)
#define DIBIT_BUDGET_ROWS_(bytes)                                                                            \
    DIBIT_MIN_(16UL * (bytes) / 5 / DIBIT_CHANNELS + 1,                                                      \
               (32 * ((bytes) - DIBIT_LEAST_BYTES(0)) + 31) / DIBIT_CHANNELS)

/* The device as registered. Take it from device.h: the aggregator refuses packets if anything differs. */
typedef struct {
    uint64_t key;
    uint32_t layout; /* A checksum of the channels' names and the kind. */
    uint8_t channels;
    bool shared_clock;
    uint8_t warmup; /* The online kind's n0, or 0 for the budget kind. */
    uint16_t gain;  /* The online kind's C * sqrt(ln N), in 256ths. */
} dibit_device;

/* The fields of the next two structures are private. */
typedef struct {
    int64_t sum;
    uint64_t energy;
    int32_t middle;
    int16_t usual, finest;
    uint16_t scale;
    uint8_t shift;
} dibit_channel;

typedef struct {
    const dibit_device *device;
    dibit_channel *channels;
    uint64_t row;
    uint16_t boot, seen;
    int16_t level;
    bool pauses;
    uint32_t paused;
} dibit_sensor;

enum {
    DIBIT_BAD_COUNT = -1,   /* A packet takes from 1 to DIBIT_MAX_ROWS rows. */
    DIBIT_NO_ROOM = -2,     /* Give fewer rows or more bytes. */
    DIBIT_OUT_OF_ROWS = -3, /* A boot has 2^32 rows, pauses included: start anew. A clock has 2^48. */
};

/* `device`, and `channels` with an element for each channel, must live as long as the sensor. */
void dibit_start(dibit_sensor *sensor, const dibit_device *device, dibit_channel *channels, uint16_t boot);

/* Makes one packet of `count` consecutive rows, which lie one after the other with a value for each channel.
 * Returns its length, which is at most `size`. Or returns one of the errors above, and has taken no rows. */
int dibit_pack16(dibit_sensor *sensor, const int16_t *rows, size_t count, uint8_t *packet, size_t size);
int dibit_pack32(dibit_sensor *sensor, const int32_t *rows, size_t count, uint8_t *packet, size_t size);

/* The number of the next row. It starts at 0. */
uint64_t dibit_tell(const dibit_sensor *sensor);
/* Moves on to a later row, as after an overrun, so that rows keep their times. The rows between count as
 * lost. Returns false, and does nothing, if `row` has been passed. */
bool dibit_seek(dibit_sensor *sensor, uint64_t row);
/* Moves on by `rows` sample periods in which none was taken on purpose. They are no loss, later rows keep
 * their times, and no segment of a spectrum reaches across them. The length may be off by 5%. If it is
 * unknown, give 1, and rows are timed by their arrival. With a shared clock, give its count less dibit_tell,
 * also after a start that ends a sleep. Returns false, and does nothing, if the row number would overflow.
 *
 * Call it with 0 after dibit_start too: the aggregator then never takes a delay for a pause. Aggregators of
 * dibit 1.1 refuse the packets that follow the first call. */
bool dibit_pause(dibit_sensor *sensor, uint64_t rows);

/* ---- Firmware needs nothing below this line. ---- */

#define DIBIT_MAX_RECODINGS 3

/* The body of a budget packet. The caller supplies the arrays. */
typedef struct {
    uint64_t key, position;
    size_t rows, channels;
    uint8_t *exponents; /* One for each channel, as are the origins. */
    int64_t *origins;
    int32_t *levels;                         /* Row by row, 65536 * code - draw. */
    uint8_t ratios[DIBIT_MAX_RECODINGS + 1]; /* They end with a 0. */
} dibit_body;

/* Given the first four fields, fills in the rest. Safe on any bytes; returns whether they were valid. */
bool dibit_read_body(dibit_body *body, const uint8_t *bytes, size_t size);

/* ---- The model and the range coder. docs/budget.md specifies their bytes. ----
 *
 * A value x travels as a code, under a draw of dither that both ends know, uniform from 0 to 65535:
 *
 *     code = floor((x - origin) / step + (draw + 0.5) / 65536)
 *     y    = origin + step * (code - (draw - 32767.5) / 65536)
 *
 * The error y - x is uniform over one step, whatever x was. The caller chooses origin and step. To code a
 * channel, start a model and pass it each code in turn. One encoder can take many channels, one after the
 * other, so one model is all the memory that they need.
 *
 * To find the step that fits a size, count bytes with an encoder that has no buffer, and use OTHER draws for
 * those trials. A step that was chosen by the size under the real draws biases the variances.
 */

/* Codes lie within plus or minus this. */
#define DIBIT_MAX_CODE 8191
#define DIBIT_TAPS 8

/* The fields of the next three structures are private. */

/* What a channel's earlier codes say about its next one. */
typedef struct {
    int32_t trend, prediction;
    int32_t mean, last, slope;
    int32_t fast, slow;
    int32_t swing, roughness;
    int32_t weights[DIBIT_TAPS], residuals[2 * DIBIT_TAPS];
    int16_t ratios[2 * DIBIT_TAPS];
    size_t newest;
    uint16_t count;
    uint8_t level;
} dibit_model;

typedef struct {
    uint8_t *bytes;
    size_t capacity, size;
    uint32_t low, range;
} dibit_encoder;

typedef struct {
    const uint8_t *bytes;
    size_t size, position;
    uint32_t offset, range;
    bool failed;
} dibit_decoder;

void dibit_model_start(dibit_model *model);

/* Bytes beyond `capacity` are counted but not written, so NULL and 0 make an encoder that only counts. */
void dibit_encoder_start(dibit_encoder *encoder, uint8_t *bytes, size_t capacity);
/* `code` must lie within DIBIT_MAX_CODE. It takes at most 31 bits. */
void dibit_encode(dibit_encoder *encoder, dibit_model *model, int16_t code, uint16_t draw);
/* A number below 2^count as it is, for a count from 0 to 16. */
void dibit_encode_bits(dibit_encoder *encoder, uint16_t bits, uint8_t count);
/* Returns the size. If that exceeds the capacity, the buffer holds nothing of use. */
size_t dibit_encoder_finish(dibit_encoder *encoder);

/* The decoder is safe on any bytes. Trust its results only if dibit_decoder_finish returns true. */
void dibit_decoder_start(dibit_decoder *decoder, const uint8_t *bytes, size_t size);
int16_t dibit_decode(dibit_decoder *decoder, dibit_model *model, uint16_t draw);
uint16_t dibit_decode_bits(dibit_decoder *decoder, uint8_t count);
/* Whether all that was read was valid, and took exactly the bytes given. */
bool dibit_decoder_finish(const dibit_decoder *decoder);

/* A span is the rows of a budget frame that are coded together. Its arrays go row by row. */
typedef struct {
    size_t rows, channels;
    const uint16_t *draws; /* rows * channels */
    /* For each channel, 0 if it is constant. Its codes are then 0, and are not sent. */
    const uint8_t *varies;
} dibit_span;

/* In a span, the code of an entry that has no value. */
#define DIBIT_ABSENT INT16_MIN
/* A span takes at most this many bytes for each entry, and one more in all. */
#define DIBIT_MAX_ENTRY_BYTES 6

/* Returns the size as dibit_encoder_finish does, or 0 if a code is out of range. */
size_t dibit_encode_span(const dibit_span *span, const int16_t *codes, uint8_t *bytes, size_t capacity);
/* Returns whether the bytes are exactly one span of this shape. */
bool dibit_decode_span(const dibit_span *span, const uint8_t *bytes, size_t size, int16_t *codes);

#ifdef __cplusplus
}
#endif

#endif
