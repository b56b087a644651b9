/* The fold's part of the extension. Include Python.h first. */
#ifndef DIBIT_FOLD_H
#define DIBIT_FOLD_H

extern PyMethodDef fold_methods[];

#endif
