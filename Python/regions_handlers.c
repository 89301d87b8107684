/* Work out what a handler covers and would catch, without running it. */

#include "Python.h"
#include "opcode.h"
#include "pycore_regions.h"
#include "regions_decode.h"

// More handlers than the compiler lets enclose one instruction.
#define MOST_HANDLERS 256

static int
handler_of(PyCodeObject *code, int index)
{
    int level;
    return index < 0 ? -1 : _PyEval_FindHandler(code, index, &level);
}

// A handler is itself covered by the handlers outside it.
int
_PyRegions_Encloses(PyCodeObject *code, int handler, int index)
{
    for (int i = 0; i < MOST_HANDLERS && index >= 0; i++) {
        index = handler_of(code, index);
        if (index == handler) {
            return 1;
        }
    }
    return 0;
}

static PyObject *
look_up(PyObject *namespace, PyObject *name)
{
    PyObject *value = NULL;
    if (namespace != NULL && name != NULL && PyDict_Check(namespace)
        && PyDict_GetItemRef(namespace, name, &value) < 0)
    {
        PyErr_Clear();
    }
    return value;
}

static PyObject *
attribute(PyObject *owner, PyObject *name)
{
    if (owner == NULL || name == NULL) {
        return NULL;
    }
    if (PyModule_Check(owner)) {
        return look_up(PyModule_GetDict(owner), name);
    }
    return _PyType_LookupRef(
        PyType_Check(owner) ? (PyTypeObject *)owner : Py_TYPE(owner), name);
}

// Return what the instruction loads, or NULL if that cannot be told.
static PyObject *
load(_PyInterpreterFrame *frame, instruction at)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    PyObject *value = NULL;
    if (at.opcode == LOAD_GLOBAL || at.opcode == LOAD_NAME) {
        PyObject *namespaces[] = {frame->f_locals, frame->f_globals,
                                  frame->f_builtins};
        for (int i = at.opcode == LOAD_GLOBAL; i < 3 && value == NULL; i++) {
            value = look_up(namespaces[i], name_in(code->co_names, at));
        }
    }
    else if ((at.opcode == LOAD_FAST || at.opcode == LOAD_FAST_CHECK
              || at.opcode == LOAD_DEREF) && at.oparg < code->co_nlocalsplus)
    {
        value = frame->localsplus[at.oparg];
        value = (value && at.opcode == LOAD_DEREF && PyCell_Check(value)
                 ? PyCell_Get(value) : Py_XNewRef(value));
    }
    return value;
}

// Does the expression of an "except" clause match?  Advance `at` over it, to
// the test itself.  Return -1 if it is more than names in a tuple.
static int
matches(_PyInterpreterFrame *frame, instruction *at, PyObject *exc,
        int (*test)(PyObject *, PyObject *))
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    const units all = units_of(code);
    int found = 0;
    while (at->opcode != CHECK_EXC_MATCH && at->opcode != CHECK_EG_MATCH) {
        if (at->opcode == BUILD_TUPLE) {
            *at = decode(all, at->next);
            continue;
        }
        PyObject *value = load(frame, *at);
        for (*at = decode(all, at->next); at->opcode == LOAD_ATTR;
             *at = decode(all, at->next))
        {
            Py_XSETREF(value, attribute(value, name_in(code->co_names, *at)));
        }
        int is_known = (value != NULL && (PyExceptionClass_Check(value)
                                          || PyTuple_Check(value)));
        found |= is_known && test(exc, value);
        Py_XDECREF(value);
        if (!is_known) {
            return -1;
        }
    }
    return found;
}

// `first` is the instruction of a clause that binds or drops the exception.
static int
reraises(PyCodeObject *code, int handler, instruction first)
{
    return (_PyRegions_RERAISERS(_PyRegions_PositionAt(code, first.next))
            > _PyRegions_RERAISERS(_PyRegions_PositionAt(code, handler)));
}

// Does the clause "except ... as name", from `bind` up to the index `end`, end
// only in "raise name" or a bare "raise"?
static int
raises_name(units all, instruction bind, int end)
{
    if (bind.opcode != STORE_FAST) {
        return 0;
    }
    instruction last[2] = {bind, bind};
    for (int index = bind.next; 0 <= index && index < end;) {
        instruction at = decode(all, index);
        // Every way out deletes the name, and only an exception goes on.
        if (last[0].opcode == DELETE_FAST && last[0].oparg == bind.oparg
            && at.opcode != RERAISE)
        {
            return 0;
        }
        if (at.opcode == RAISE_VARARGS && at.oparg > 0) {
            instruction raised = last[at.oparg > 1];
            if (raised.opcode != LOAD_FAST || raised.oparg != bind.oparg) {
                return 0;
            }
        }
        last[1] = last[0];
        last[0] = at;
        index = at.next;
    }
    return last[0].opcode == RERAISE;
}

static int
handler_catches(_PyInterpreterFrame *frame, int handler, PyObject *exc)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    const units all = units_of(code);
    instruction at = decode(all, handler);
    if (at.opcode != PUSH_EXC_INFO
        || _PyRegions_PositionAt(code, handler) & _PyRegions_ENTRY)
    {
        return 0;   // It is the compiler's own, a "finally" or a "with".
    }
    for (at = decode(all, at.next); at.opcode != RERAISE;) {
        if (at.opcode == POP_TOP) {
            return !reraises(code, handler, at);    // A bare "except".
        }
        int found = matches(frame, &at, exc, PyErr_GivenExceptionMatches);
        instruction branch = decode(all, at.next);
        if (found < 0 || branch.opcode != POP_JUMP_IF_FALSE) {
            return 1;
        }
        if (found) {
            at = decode(all, branch.next);
            return !(reraises(code, handler, at)
                     || raises_name(all, at, jump_target(branch)));
        }
        at = decode(all, jump_target(branch));
    }
    return 0;
}

static int
is_own_class(PyObject *exc, PyObject *classes)
{
    int found = classes == (PyObject *)Py_TYPE(exc);
    for (Py_ssize_t i = 0;
         PyTuple_Check(classes) && i < PyTuple_GET_SIZE(classes); i++)
    {
        found |= PyTuple_GET_ITEM(classes, i) == (PyObject *)Py_TYPE(exc);
    }
    return found;
}

int
_PyRegions_Names(_PyInterpreterFrame *frame, int handler, PyObject *exc)
{
    const units all = units_of(_PyFrame_GetCode(frame));
    instruction at = decode(all, handler);
    if (at.opcode != PUSH_EXC_INFO) {
        return 0;
    }
    at = decode(all, at.next);
    if (at.opcode == BUILD_LIST) {      // What "except*" begins with.
        at = decode(all, decode(all, at.next).next);
    }
    for (int i = 0; i < MOST_HANDLERS; i++) {
        instruction clause = at;
        if (matches(frame, &clause, exc, is_own_class) > 0) {
            return 1;
        }
        if (matches(frame, &at, exc, PyErr_GivenExceptionMatches) != 0) {
            break;
        }
        at = decode(all, jump_target(decode(all, at.next)));
    }
    return 0;
}

static int
is_with(PyCodeObject *code, int handler)
{
    return (handler >= 0
            && decode(units_of(code), handler + 1).opcode
               == WITH_EXCEPT_START);
}

int
_PyRegions_FindCleanup(PyCodeObject *code, int index, int or_finally)
{
    for (int i = 0; i < MOST_HANDLERS && index >= 0; i++) {
        index = handler_of(code, index);
        if (is_with(code, index)
            || (or_finally
                && _PyRegions_PositionAt(code, index) & _PyRegions_ENTRY))
        {
            return index;
        }
    }
    return -1;
}

int
_PyRegions_Catches(_PyInterpreterFrame *frame, int from, int to, PyObject *exc)
{
    assert(!PyErr_Occurred());
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int handler = handler_of(code, from);
    for (int i = 0; i < MOST_HANDLERS && handler >= 0
                    && !_PyRegions_Encloses(code, handler, to); i++)
    {
        if (handler_catches(frame, handler, exc)) {
            return 1;
        }
        handler = handler_of(code, handler);
    }
    return 0;
}

// Is the value stack of `frame` as deep as its instruction implies?  It is not
// under a finalizer or a tracer that an exception has set off on its way out.
static int
has_level(_PyInterpreterFrame *frame, int level)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    if (level < 1 || level > code->co_stacksize) {
        return 0;
    }
    if (frame->stacktop >= 0) {
        return code->co_nlocalsplus + level <= frame->stacktop;
    }
    return (frame->stacktop != _PyRegions_UNWOUND
            && !PyThreadState_Get()->tracing);
}

int
_PyRegions_FindCatcher(_PyInterpreterFrame *frame, PyObject *exc,
                       int (*swallows)(PyObject *, PyObject *))
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int handler = _PyInterpreterFrame_LASTI(frame);
    for (int i = 0; i < MOST_HANDLERS && handler >= 0; i++) {
        int level;
        handler = _PyEval_FindHandler(code, handler, &level);
        if (is_with(code, handler)
            ? (!has_level(frame, level)
               || swallows(_PyFrame_Stackbase(frame)[level - 1], exc))
            : handler_catches(frame, handler, exc))
        {
            return handler;
        }
    }
    return -1;
}

int
_PyRegions_IsLastChance(PyCodeObject *code, int index, int handler)
{
    const units all = units_of(code);
    instruction at = decode(all, index);
    if (at.opcode == RETURN_CONST || at.opcode == RETURN_VALUE
        || _PyRegions_Suspension(code, index) == _PyRegions_YIELD)
    {
        return 1;
    }
    // A loop that ends goes straight past its END_FOR and POP_TOP.
    const int next[] = {fall_through(at),
                        jump_target(at) + (at.opcode == FOR_ITER ? 2 : 0)};
    for (size_t i = 0; handler >= 0 && i < Py_ARRAY_LENGTH(next); i++) {
        // Nothing may be raised at a POP_EXCEPT, which might be the last.
        if (next[i] >= 0 && (!_PyRegions_Encloses(code, handler, next[i])
                             || decode(all, next[i]).opcode == POP_EXCEPT))
        {
            return 1;
        }
    }
    return 0;
}

int
_PyRegions_BodyAwaits(PyCodeObject *code, int index)
{
    const units all = units_of(code);
    int handler = handler_of(code, index);
    for (; handler >= 0 && index >= 0; index = decode(all, index).next) {
        if (decode(all, index).opcode == SEND
            && _PyRegions_Encloses(code, handler, index))
        {
            return 1;
        }
    }
    return 0;
}

int
_PyRegions_PositionAfterRaise(PyCodeObject *code, int index)
{
    int position = _PyRegions_PositionAt(code, handler_of(code, index));
    if (position & _PyRegions_ENTRY) {
        position -= _PyRegions_ENTRY + _PyRegions_REGION;
    }
    return position;
}
