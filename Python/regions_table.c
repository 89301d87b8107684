/* Write and read the table of cleanup regions; see pycore_regions.h.

   The table is a constant that no instruction loads: a tuple that holds one
   bytes object.  (Bare bytes would make "name" in co_consts warn under -b.)

       magic       4 bytes, the last of which is the format's version
       checksum    FNV-1a of co_code and co_exceptiontable, little-endian
       runs        pairs of LEB128 numbers: a count of code units, and the
                   position that they share

   In version 1 a position has only its bits up to _PyRegions_ENTRY, and every
   handler that ends in a bare "raise" counts as a re-raiser.

   The checksum ties the table to the bytecode that it describes.  If a tool
   rewrites the code, the table is ignored and the code is unprotected. */

#include "Python.h"
#include "opcode.h"
#include "pycore_code.h"
#include "pycore_regions.h"

extern const struct _PyCode_DEF(8) _Py_InitCleanup;     // In specialize.c.

#define MAGIC "\xe9" "cu\x02"
#define MAGIC_SIZE 4
#define VERSION(header) ((uint8_t)(header)[MAGIC_SIZE - 1])
#define HEADER_SIZE 8
#define MAX_NUMBER_SIZE 5

typedef struct {
    int end;
    int position;
} run;

typedef struct {
    Py_ssize_t size;
    int version;
    run runs[1];
} table;

static uint32_t
checksum(PyObject *bytecode, PyObject *exceptiontable)
{
    PyObject *parts[] = {bytecode, exceptiontable};
    uint32_t hash = 2166136261U;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(parts); i++) {
        const uint8_t *p = (const uint8_t *)PyBytes_AS_STRING(parts[i]);
        const uint8_t *end = p + PyBytes_GET_SIZE(parts[i]);
        while (p < end) {
            hash = (hash ^ *p++) * 16777619U;
        }
    }
    return hash;
}


/* Writing */

static uint8_t *
write_number(uint8_t *p, int number)
{
    assert(number >= 0);
    for (; number >= 0x80; number >>= 7) {
        *p++ = (uint8_t)(number | 0x80);
    }
    *p++ = (uint8_t)number;
    return p;
}

static uint8_t *
write_runs(uint8_t *p, const _PyInstructionSequence *instrs, int code_size)
{
    int start = 0;
    int position = 0;
    for (int i = 0; i < instrs->s_used; i++) {
        const _PyInstruction *instr = &instrs->s_instrs[i];
        int next = instr->i_cleanup & _PyRegions_POSITION_MASK;
        if (next != position) {
            p = write_number(p, instr->i_offset - start);
            p = write_number(p, position);
            start = instr->i_offset;
            position = next;
        }
    }
    return write_number(write_number(p, code_size - start), position);
}

void
_PyRegions_PlaceMarks(_PyInstructionSequence *instrs, PyObject *bytecode)
{
    assert(Py_REFCNT(bytecode) == 1);
    _Py_CODEUNIT *code = (_Py_CODEUNIT *)PyBytes_AS_STRING(bytecode);
    for (int i = 0; i < instrs->s_used; i++) {
        const _PyInstruction *instr = &instrs->s_instrs[i];
        if (instr->i_opcode == _PyRegions_MARK_OPCODE) {
            int kind = instr->i_cleanup >> _PyRegions_MARK_SHIFT;
            if (instr->i_loc.lineno < 0) {
                kind |= _PyRegions_NO_LINE;
            }
            code[instr->i_offset].op.code = NOP;
            code[instr->i_offset].op.arg = (uint8_t)kind;
        }
    }
}

int
_PyRegions_Assemble(_PyInstructionSequence *instrs, PyObject *bytecode,
                    PyObject *exceptiontable, PyObject *consts)
{
    if (PyBytes_GET_SIZE(exceptiontable) == 0) {
        return 0;   // Every statement that has a region has a handler.
    }
    size_t changes = 0;
    int last = 0;
    for (int i = 0; i < instrs->s_used; i++) {
        changes += instrs->s_instrs[i].i_cleanup != last;
        last = instrs->s_instrs[i].i_cleanup;
    }
    if (changes == 0) {
        return 0;
    }

    uint8_t *buffer = PyMem_Malloc(HEADER_SIZE
                                   + (changes + 1) * 2 * MAX_NUMBER_SIZE);
    if (buffer == NULL) {
        PyErr_NoMemory();
        return -1;
    }
    uint32_t sum = checksum(bytecode, exceptiontable);
    for (int i = 0; i < MAGIC_SIZE; i++) {
        buffer[i] = (uint8_t)MAGIC[i];
        buffer[MAGIC_SIZE + i] = (uint8_t)(sum >> (8 * i));
    }
    int size = (int)(PyBytes_GET_SIZE(bytecode) / sizeof(_Py_CODEUNIT));
    uint8_t *end = write_runs(buffer + HEADER_SIZE, instrs, size);
    PyObject *constant = Py_BuildValue("(y#)", buffer,
                                       (Py_ssize_t)(end - buffer));
    PyMem_Free(buffer);
    if (constant == NULL) {
        return -1;
    }
    int result = PyList_Append(consts, constant);
    Py_DECREF(constant);
    return result;
}


/* Reading */

// Return -1 if the number is cut short or too large.
static int
read_number(const uint8_t **p, const uint8_t *end)
{
    uint64_t number = 0;
    for (int i = 0; i < MAX_NUMBER_SIZE && *p < end; i++) {
        uint8_t byte = *(*p)++;
        number |= (uint64_t)(byte & 0x7f) << (7 * i);
        if (byte < 0x80) {
            return number <= INT_MAX ? (int)number : -1;
        }
    }
    return -1;
}

static int
is_possible(int position)
{
    if (position & ~_PyRegions_POSITION_MASK) {
        return 0;
    }
    return (_PyRegions_COUNT(position) > 0
            || !(position & (_PyRegions_SETUP | _PyRegions_ENTRY)));
}

// Return the number of runs, or 0 if they do not cover the code exactly.
static Py_ssize_t
read_runs(PyObject *bytes, Py_ssize_t code_size, run *runs)
{
    const uint8_t *start = (const uint8_t *)PyBytes_AS_STRING(bytes);
    const uint8_t *end = start + PyBytes_GET_SIZE(bytes);
    const uint8_t *p = start + HEADER_SIZE;
    Py_ssize_t count = 0;
    int covered = 0;
    while (p < end) {
        int length = read_number(&p, end);
        int position = read_number(&p, end);
        if (length < 0 || length > code_size - covered
            || !is_possible(position))
        {
            return 0;
        }
        if (VERSION(start) == 1 && position & _PyRegions_SETUP) {
            position |= _PyRegions_ENTERING;    // All setup had the grace.
        }
        covered += length;
        runs[count++] = (run){covered, position};
    }
    return covered == code_size ? count : 0;
}

// Return a borrowed reference to the encoded table, or NULL.
static PyObject *
find_encoded(PyCodeObject *code)
{
    for (Py_ssize_t i = PyTuple_GET_SIZE(code->co_consts); i-- > 0;) {
        PyObject *constant = PyTuple_GET_ITEM(code->co_consts, i);
        if (!PyTuple_CheckExact(constant) || PyTuple_GET_SIZE(constant) != 1) {
            continue;
        }
        PyObject *bytes = PyTuple_GET_ITEM(constant, 0);
        if (!PyBytes_CheckExact(bytes) || PyBytes_GET_SIZE(bytes) < HEADER_SIZE
            || memcmp(PyBytes_AS_STRING(bytes), MAGIC, MAGIC_SIZE - 1) != 0
            || VERSION(PyBytes_AS_STRING(bytes)) > VERSION(MAGIC))
        {
            continue;
        }
        const uint8_t *p = (uint8_t *)PyBytes_AS_STRING(bytes) + MAGIC_SIZE;
        uint32_t sum = p[0] | p[1] << 8 | p[2] << 16 | (uint32_t)p[3] << 24;
        int matches = sum == checksum(code->_co_cached->_co_code,
                                      code->co_exceptiontable);
        return matches ? bytes : NULL;
    }
    return NULL;
}

// The decoded table is kept in co->_co_cached, which frees it.
static const table *
get_table(PyCodeObject *code)
{
    if (!_PyRegions_Prepare(code)) {
        return NULL;
    }
    void **slot = &code->_co_cached->_co_cleanup;
    void *known = _Py_atomic_load_ptr_acquire(slot);
    if (known != NULL) {
        return known;
    }
    PyObject *bytes = find_encoded(code);
    size_t most_runs = bytes == NULL ? 0 : PyBytes_GET_SIZE(bytes) / 2;
    table *decoded = PyMem_Malloc(sizeof(table) + most_runs * sizeof(run));
    if (decoded == NULL) {
        return NULL;
    }
    decoded->size = 0;
    if (bytes != NULL) {
        decoded->size = read_runs(bytes, Py_SIZE(code), decoded->runs);
    }
    decoded->version = decoded->size ? VERSION(PyBytes_AS_STRING(bytes)) : 0;
    if (!_Py_atomic_compare_exchange_ptr(slot, &known, decoded)) {
        PyMem_Free(decoded);
        return known;
    }
    return decoded;
}

int
_PyRegions_TableVersion(PyCodeObject *code)
{
    const table *decoded = get_table(code);
    return decoded == NULL ? 0 : decoded->version;
}

int
_PyRegions_PositionAt(PyCodeObject *code, int index)
{
    const table *decoded = get_table(code);
    if (decoded == NULL || index < 0) {
        return 0;
    }
    Py_ssize_t low = 0;
    Py_ssize_t high = decoded->size;
    while (low < high) {
        Py_ssize_t middle = low + (high - low) / 2;
        if (decoded->runs[middle].end <= index) {
            low = middle + 1;
        }
        else {
            high = middle;
        }
    }
    return low < decoded->size ? decoded->runs[low].position : 0;
}

int
_PyRegions_Prepare(PyCodeObject *code)
{
    _PyCoCached *cached = _Py_atomic_load_ptr_acquire(&code->_co_cached);
    if (cached != NULL && _Py_atomic_load_ptr_acquire(&cached->_co_code)) {
        return 1;
    }
    if (code == (const PyCodeObject *)&_Py_InitCleanup) {
        return 0;   // The shim under an inlined __init__ is read-only.
    }
    PyObject *raised = PyErr_GetRaisedException();
    PyObject *bytes = _PyCode_GetCode(code);
    PyErr_SetRaisedException(raised);
    Py_XDECREF(bytes);  // The code object keeps it.
    return bytes != NULL;
}
