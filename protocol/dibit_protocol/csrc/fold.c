/* The fold's loops for Python. Every shape is checked here, and the work runs without the GIL. */
#include <Python.h>
#include <string.h>

#include "fold.h"
#include "loops.h"

/* An array's type as the struct module names it, and a letter for each axis. Axes with one letter are equally
 * long: b for blocks, c channels, s states (one or none), g groups, h groups or none, n rows, m rows or none,
 * r runs, w columns, R a block's rows, Q a quarter of those, and 1 just one. */
typedef struct {
    char type;
    const char *axes;
} array_form;

typedef struct {
    size_t inputs, count;
    array_form arrays[MOST_ARRAYS];
} signature;

/* clang-format off */
#define CODED {'B', "bcQ"}, {'Q', "bs"}, {'?', "bR"}
#define MOMENTS(k) {'d', k "11"}, {'d', k "c1"}, {'d', k "11"}, {'d', k "c1"}, {'d', k "1c"}, \
                   {'d', k "cc"}, {'d', k "cc"}, {'d', k "cc"}
static const signature signatures[] = {
    [UNPACK_LEVELS] = {3, 4, {CODED, {'f', "bRc"}}},
    [SUM_LEVELS] = {5, 8, {CODED, {'d', "bc"}, {'q', "b"}, {'d', "bc"}, {'d', "bc"}, {'d', "gcc"}}},
    [PUT_ROWS] = {10, 12, {CODED, {'d', "bc"}, {'d', "bc"}, {'d', "bc"}, {'q', "b"}, {'q', "bc"}, {'q', "b"},
                           {'q', "n"}, {'d', "nw"}, {'d', "rw"}}},
    [SUM_RUNS] = {5, 13, {{'d', "nc"}, {'d', "rc"}, {'q', "r"}, {'q', "r"}, {'d', "gc"},
                          {'d', "rc"}, {'d', "rc"}, {'d', "rc"}, {'d', "gc"}, {'d', "gc"}, {'d', "gc"},
                          {'d', "hcc"}, {'d', "mc"}}},
    [MULTIPLY_GROUPS] = {3, 4, {{'d', "nc"}, {'d', "nc"}, {'q', "g"}, {'d', "gcc"}}},
    [MERGE_GROUPS] = {10, 18, {MOMENTS("n"), {'q', "n"}, {'q', "g"}, MOMENTS("g")}},
};
/* clang-format on */

static instruction_set widest_allowed = AVX512;

static instruction_set in_use(void) {
    const instruction_set best = best_instruction_set();
    return best < widest_allowed ? best : widest_allowed;
}

static bool has_type(const Py_buffer *buffer, char type) {
    const char *format = buffer->format;
    /* Where a long has 64 bits, NumPy names its 64-bit integers after that. */
    const bool as_long = sizeof(long) == 8 && format[0] == (type == 'q' ? 'l' : type == 'Q' ? 'L' : type);
    return (format[0] == type || as_long) && format[1] == '\0';
}

/* Takes the length of each axis that is not `known` yet. */
static bool fits(const Py_buffer *buffer, array_form form, size_t *length, bool *known) {
    if (!has_type(buffer, form.type) || (size_t)buffer->ndim != strlen(form.axes)) {
        return false;
    }
    for (int axis = 0; axis < buffer->ndim; axis++) {
        const unsigned char letter = (unsigned char)form.axes[axis];
        if (known[letter] && length[letter] != (size_t)buffer->shape[axis]) {
            return false;
        }
        length[letter] = (size_t)buffer->shape[axis];
        known[letter] = true;
    }
    return true;
}

static void run_checked(loop_name name, loop_call *call) {
    const bool has_rows = call->length['b'] || call->length['n'];
    char *memory = PyMem_Calloc(CACHE_LINE + (has_rows ? scratch_bytes(call->length['c']) : 0), 1);
    if (memory == NULL) {
        PyErr_NoMemory();
        return;
    }
    call->scratch = memory + CACHE_LINE - (uintptr_t)memory % CACHE_LINE;
    const instruction_set set = in_use();
    PyThreadState *thread = PyEval_SaveThread();
    const bool inside = run_loop(name, call, set);
    PyEval_RestoreThread(thread);
    PyMem_Free(memory);
    if (!inside) {
        PyErr_SetString(PyExc_ValueError, "an index points outside its array");
    }
}

static PyObject *call_loop(loop_name name, PyObject *arguments) {
    const signature *wanted = &signatures[name];
    if ((size_t)PyTuple_Size(arguments) != wanted->count) {
        return PyErr_Format(PyExc_TypeError, "this takes %zu arrays", wanted->count);
    }
    loop_call call = {.length = {['R'] = BLOCK, ['Q'] = BLOCK / 4, ['1'] = 1}};
    bool known[128] = {['R'] = true, ['Q'] = true, ['1'] = true};
    Py_buffer buffers[MOST_ARRAYS];
    size_t held = 0;
    for (; held < wanted->count && !PyErr_Occurred(); held++) {
        const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (held < wanted->inputs ? 0 : PyBUF_WRITABLE);
        if (PyObject_GetBuffer(PyTuple_GetItem(arguments, (Py_ssize_t)held), &buffers[held], flags) != 0) {
            break;
        }
        const array_form form = wanted->arrays[held];
        call.arrays[held] = buffers[held].buf;
        if (!fits(&buffers[held], form, call.length, known)) {
            PyErr_Format(PyExc_ValueError, "array %zu must be aligned, of type %c and with the axes %s", held,
                         form.type, form.axes);
        }
    }
    if (!PyErr_Occurred()) {
        run_checked(name, &call);
    }
    while (held > 0) {
        PyBuffer_Release(&buffers[--held]);
    }
    return PyErr_Occurred() ? NULL : Py_BuildValue("");
}

#define LOOP(function, name)                                                                                 \
    static PyObject *function(PyObject *module, PyObject *arguments) {                                       \
        (void)module;                                                                                        \
        return call_loop(name, arguments);                                                                   \
    }
LOOP(unpack_levels, UNPACK_LEVELS)
LOOP(sum_levels, SUM_LEVELS)
LOOP(put_rows, PUT_ROWS)
LOOP(sum_runs, SUM_RUNS)
LOOP(multiply_groups, MULTIPLY_GROUPS)
LOOP(merge_groups, MERGE_GROUPS)

static PyObject *limit_instructions(PyObject *module, PyObject *arguments) {
    (void)module;
    unsigned char widest = 0;
    if (!PyArg_ParseTuple(arguments, "b", &widest)) {
        return NULL;
    }
    widest_allowed = widest < AVX512 ? (instruction_set)widest : AVX512;
    return Py_BuildValue("");
}

static PyObject *instructions(PyObject *module, PyObject *nothing) {
    (void)module;
    (void)nothing;
    return PyLong_FromLong((long)in_use());
}

PyMethodDef fold_methods[] = {
    {"unpack_levels", unpack_levels, METH_VARARGS, NULL},
    {"sum_levels", sum_levels, METH_VARARGS, NULL},
    {"put_rows", put_rows, METH_VARARGS, NULL},
    {"sum_runs", sum_runs, METH_VARARGS, NULL},
    {"multiply_groups", multiply_groups, METH_VARARGS, NULL},
    {"merge_groups", merge_groups, METH_VARARGS, NULL},
    {"instructions", instructions, METH_NOARGS, "The set in use: the baseline (0), AVX2 (1) or AVX-512 (2)."},
    {"limit_instructions", limit_instructions, METH_VARARGS, "Use no wider set than this one."},
    {NULL, NULL, 0, NULL},
};
