/* libdibit's packets for Python. Every size is checked here. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "dibit.h"

/* What `state` must hold for the sensor, and again for each channel. */
#define STATE_BYTES 64
typedef char
    dibit_state_fits[sizeof(dibit_sensor) <= STATE_BYTES && sizeof(dibit_channel) <= STATE_BYTES ? 1 : -1];

static bool holds(const Py_buffer *buffer, size_t count, size_t size) {
    return count > 0 && (size_t)buffer->len == count * size &&
           (uintptr_t)buffer->buf % (size < 8 ? size : 8) == 0;
}

PyObject *dibit_pack_rows(PyObject *module, PyObject *arguments) {
    (void)module;
    Py_buffer state, rows;
    unsigned long long key, row;
    unsigned int layout;
    int shared;
    long paused;
    unsigned short boot, size;
    dibit_device device;
    if (!PyArg_ParseTuple(arguments, "w*(KIbpbH)HKy*Hl", &state, &key, &layout, &device.channels, &shared,
                          &device.warmup, &device.gain, &boot, &row, &rows, &size, &paused)) {
        return NULL;
    }
    device.key = key;
    device.layout = layout;
    device.shared_clock = shared != 0;
    const size_t count = device.channels ? (size_t)rows.len / 4 / device.channels : 0;
    PyObject *result = NULL;
    if (holds(&state, device.channels + (size_t)1, STATE_BYTES) && holds(&rows, count * device.channels, 4)) {
        dibit_sensor *sensor = state.buf;
        sensor->device = &device;
        sensor->channels = (dibit_channel *)((char *)state.buf + STATE_BYTES);
        sensor->boot = boot;
        sensor->row = row;
        sensor->pauses = paused >= 0;
        sensor->paused = (uint32_t)paused;
        uint8_t packet[DIBIT_MAX_BYTES];
        const int length = dibit_pack32(sensor, rows.buf, count, packet, size);
        sensor->device = NULL;
        result = PyBytes_FromStringAndSize((const char *)packet, length < 0 ? 0 : length);
    } else {
        PyErr_SetString(PyExc_ValueError, "the state and the rows must be shaped for the device's channels");
    }
    PyBuffer_Release(&state);
    PyBuffer_Release(&rows);
    return result;
}

PyObject *dibit_read_packet_body(PyObject *module, PyObject *arguments) {
    (void)module;
    Py_buffer data, exponents, origins, levels;
    unsigned long long key, position;
    if (!PyArg_ParseTuple(arguments, "y*KKw*w*w*", &data, &key, &position, &exponents, &origins, &levels)) {
        return NULL;
    }
    const size_t channels = (size_t)exponents.len;
    const size_t rows = channels ? (size_t)levels.len / 4 / channels : 0;
    PyObject *result = NULL;
    if (holds(&origins, channels, 8) && holds(&levels, rows * channels, 4)) {
        dibit_body body = {key, position, rows, channels, exponents.buf, origins.buf, levels.buf, {0}};
        result = dibit_read_body(&body, data.buf, (size_t)data.len)
                     ? PyBytes_FromString((const char *)body.ratios)
                     : Py_NewRef(Py_None);
    } else {
        PyErr_SetString(PyExc_ValueError, "origins and levels must be shaped for the exponents' channels");
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&exponents);
    PyBuffer_Release(&origins);
    PyBuffer_Release(&levels);
    return result;
}
