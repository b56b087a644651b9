/* libdibit: the model and the range coder behind dibit's bit budget. docs/budget.md specifies the bytes.
 *
 * Copy dibit.c and this file into your project. They are C99, use integers only, allocate nothing, do no I/O,
 * keep no global state, and make the same bytes wherever int has 16 bits or more.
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
#ifndef DIBIT_H
#define DIBIT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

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
    const uint8_t
        *varies; /* For each channel, 0 if it is constant. Its codes are then 0, and are not sent. */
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
