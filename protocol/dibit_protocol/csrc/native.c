/* libdibit for Python. Every size is checked here, and the work runs without the GIL. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "dibit.h"
#include "fold.h"

static bool holds_words(const Py_buffer *buffer) {
    return buffer->len % 2 == 0 && (uintptr_t)buffer->buf % 2 == 0;
}

static bool describe(dibit_span *span, const Py_buffer *codes, const Py_buffer *draws,
                     const Py_buffer *varies) {
    if (!holds_words(codes) || !holds_words(draws) || codes->len != draws->len || varies->len == 0 ||
        codes->len / 2 % varies->len != 0 || codes->len > PY_SSIZE_T_MAX / DIBIT_MAX_ENTRY_BYTES ||
        codes->len == 0) {
        PyErr_SetString(PyExc_ValueError, "codes and draws must be 16-bit arrays shaped (rows, channels)");
        return false;
    }
    *span =
        (dibit_span){(size_t)(codes->len / 2 / varies->len), (size_t)varies->len, draws->buf, varies->buf};
    return true;
}

static PyObject *encoded(const dibit_span *span, const int16_t *codes) {
    const size_t capacity = span->rows * span->channels * DIBIT_MAX_ENTRY_BYTES + 1;
    uint8_t *bytes = PyMem_Malloc(capacity);
    if (bytes == NULL) {
        return PyErr_NoMemory();
    }
    PyThreadState *thread = PyEval_SaveThread();
    const size_t size = dibit_encode_span(span, codes, bytes, capacity);
    PyEval_RestoreThread(thread);
    PyObject *result = size == 0 || size > capacity
                           ? PyErr_Format(PyExc_ValueError, "a code lies beyond %d", DIBIT_MAX_CODE)
                           : PyBytes_FromStringAndSize((const char *)bytes, (Py_ssize_t)size);
    PyMem_Free(bytes);
    return result;
}

static PyObject *encode_span(PyObject *module, PyObject *arguments) {
    (void)module;
    Py_buffer codes, draws, varies;
    if (!PyArg_ParseTuple(arguments, "y*y*y*", &codes, &draws, &varies)) {
        return NULL;
    }
    dibit_span span;
    PyObject *result = describe(&span, &codes, &draws, &varies) ? encoded(&span, codes.buf) : NULL;
    PyBuffer_Release(&codes);
    PyBuffer_Release(&draws);
    PyBuffer_Release(&varies);
    return result;
}

static PyObject *decode_span(PyObject *module, PyObject *arguments) {
    (void)module;
    Py_buffer data, draws, varies, codes;
    if (!PyArg_ParseTuple(arguments, "y*y*y*w*", &data, &draws, &varies, &codes)) {
        return NULL;
    }
    dibit_span span;
    PyObject *result = NULL;
    if (describe(&span, &codes, &draws, &varies)) {
        PyThreadState *thread = PyEval_SaveThread();
        const bool valid = dibit_decode_span(&span, data.buf, (size_t)data.len, codes.buf);
        PyEval_RestoreThread(thread);
        result = PyBool_FromLong(valid);
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&draws);
    PyBuffer_Release(&varies);
    PyBuffer_Release(&codes);
    return result;
}

/* In packets/packets.c. */
PyObject *dibit_pack_rows(PyObject *module, PyObject *arguments);
PyObject *dibit_read_packet_body(PyObject *module, PyObject *arguments);

static PyMethodDef methods[] = {
    {"encode_span", encode_span, METH_VARARGS, "encode_span(codes, draws, varies) -> bytes"},
    {"decode_span", decode_span, METH_VARARGS, "decode_span(data, draws, varies, codes) -> bool"},
    {"pack_rows", dibit_pack_rows, METH_VARARGS, "pack_rows(state, device, boot, row, rows, size) -> bytes"},
    {"read_packet_body", dibit_read_packet_body, METH_VARARGS,
     "read_packet_body(data, key, position, exponents, origins, levels) -> bytes | None"},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "dibit_protocol._native",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module != NULL && PyModule_AddFunctions(module, fold_methods) != 0) {
        Py_CLEAR(module);
    }
    return module;
}
