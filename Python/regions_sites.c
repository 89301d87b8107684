/* Find the statements and calls that other layers ask about in bytecode; see
   pycore_regions.h. */

#include "Python.h"
#include "opcode.h"
#include "pycore_regions.h"
#include "regions_decode.h"

// The furthest that an instruction we look for can be from where we start.
#define SEARCH_LIMIT 32

int
_PyRegions_AfterEnter(PyCodeObject *code, int index)
{
    const units all = units_of(code);
    instruction at = decode(all, index);
    if (at.opcode == BEFORE_WITH) {
        return at.next;
    }
    if (at.opcode == BEFORE_ASYNC_WITH) {
        // Past GET_AWAITABLE and LOAD_CONST to the SEND.
        index = decode(all, decode(all, at.next).next).next;
    }
    else if (at.opcode == RESUME) {
        // It was thrown into a suspended frame: back over YIELD_VALUE.
        index = previous(all, previous(all, index));
    }
    instruction send = decode(all, index);
    instruction awaitable = decode(all, previous(all, previous(all, index)));
    if (send.opcode != SEND
        || awaitable.opcode != GET_AWAITABLE || awaitable.oparg != 1)
    {
        return -1;
    }
    instruction end = decode(all, send.next + send.oparg);
    return end.opcode == END_SEND ? end.next : -1;
}

int
_PyRegions_AfterWith(PyCodeObject *code, int index, int *level)
{
    const units all = units_of(code);
    index = _PyEval_FindHandler(code, index, level);
    if (!(_PyRegions_PositionAt(code, index) & _PyRegions_ENTRY)) {
        return -1;
    }
    instruction at = decode(all, decode(all, index).next);
    if (at.opcode != WITH_EXCEPT_START || *level < 1) {
        return -1;
    }
    for (int i = 0; at.opcode != POP_JUMP_IF_TRUE; i++) {
        if (i == SEARCH_LIMIT) {
            return -1;
        }
        at = decode(all, at.next);
    }
    static const int suppress[] = {POP_TOP, POP_EXCEPT, POP_TOP, POP_TOP};
    index = at.next + at.oparg;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(suppress); i++) {
        at = decode(all, index);
        if (at.opcode != suppress[i]) {
            return -1;
        }
        index = at.next;
    }
    return decode(all, index).opcode == NOP ? index : -1;
}

static instruction
name_target(PyCodeObject *code, int index)
{
    instruction at =
        decode(units_of(code), _PyRegions_AfterEnter(code, index));
    if (at.opcode == STORE_FAST_LOAD_FAST
        || at.opcode == STORE_FAST_STORE_FAST)
    {
        at = (instruction){STORE_FAST, at.oparg >> 4, at.next};
    }
    int limit = (at.opcode == STORE_FAST || at.opcode == STORE_DEREF
                 ? code->co_nlocalsplus
                 : at.opcode == STORE_NAME || at.opcode == STORE_GLOBAL
                 ? (int)PyTuple_GET_SIZE(code->co_names) : 0);
    return at.oparg < limit ? at : (instruction){CACHE, 0, -1};
}

int
_PyRegions_HasNameTarget(PyCodeObject *code, int index)
{
    return name_target(code, index).opcode != CACHE;
}

int
_PyRegions_StoreTarget(_PyInterpreterFrame *frame, int index, PyObject *value)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    instruction at = name_target(code, index);
    switch (at.opcode) {
        case STORE_FAST:
            Py_XSETREF(frame->localsplus[at.oparg], Py_NewRef(value));
            return 0;
        case STORE_DEREF:
            return PyCell_Set(frame->localsplus[at.oparg], value);
        case STORE_GLOBAL:
            return PyDict_SetItem(
                frame->f_globals, PyTuple_GET_ITEM(code->co_names, at.oparg),
                value);
        case STORE_NAME:
            return PyObject_SetItem(
                frame->f_locals, PyTuple_GET_ITEM(code->co_names, at.oparg),
                value);
        default:
            return 0;
    }
}

int
_PyRegions_ExitAt(PyCodeObject *code, int index)
{
    const units all = units_of(code);
    instruction at = decode(all, index);
    if (at.opcode == SEND) {
        at = decode(all, previous(all, previous(all, index)));
        return at.opcode == GET_AWAITABLE && at.oparg == 2 ? 1 : -1;
    }
    if (at.opcode != WITH_EXCEPT_START) {
        if (at.opcode != CALL || at.oparg != 2) {
            return -1;
        }
        // An ordinary call has a callable, or NULL, where this has a third
        // constant.
        for (int i = 0; i < 3; i++) {
            index = previous(all, index);
            if (decode(all, index).opcode != LOAD_CONST) {
                return -1;
            }
        }
    }
    instruction next = decode(all, at.next);
    return next.opcode == GET_AWAITABLE && next.oparg == 2;
}

int
_PyRegions_AfterCall(PyCodeObject *code, int index, int awaits)
{
    instruction at = decode(units_of(code), index);
    if (awaits) {
        return at.opcode == SEND ? jump_target(at) : -1;
    }
    return is_call(at.opcode) ? at.next : -1;
}

int
_PyRegions_IsStart(PyCodeObject *code, int index)
{
    return index == code->_co_firsttraceable + 1;
}

int
_PyRegions_IsRaise(PyCodeObject *code, int index)
{
    return decode(units_of(code), index).opcode == RAISE_VARARGS;
}

int
_PyRegions_IsBackEdge(PyCodeObject *code, int index)
{
    return decode(units_of(code), index).opcode == JUMP_BACKWARD;
}

static int
line_at(PyCodeObject *code, int index)
{
    return PyCode_Addr2Line(code, index * (int)sizeof(_Py_CODEUNIT));
}

int
_PyRegions_IsStatement(PyCodeObject *code, int index)
{
    const units all = units_of(code);
    int before = previous(all, index);
    switch (decode(all, before).opcode) {
        case NOP:
        case POP_TOP:
        case STORE_ATTR:
        case STORE_DEREF:
        case STORE_FAST:
        case STORE_GLOBAL:
        case STORE_NAME:
        case STORE_SUBSCR:
            return (decode(all, index).opcode != POP_EXCEPT
                    && line_at(code, index) >= 0
                    && line_at(code, index) != line_at(code, before));
        default:
            return 0;
    }
}

int
_PyRegions_IsExitWithError(PyCodeObject *code, int index)
{
    const units all = units_of(code);
    if (decode(all, index).opcode == SEND) {
        // Back over LOAD_CONST and GET_AWAITABLE.
        index = previous(all, previous(all, previous(all, index)));
    }
    return decode(all, index).opcode == WITH_EXCEPT_START;
}

PyObject *
_PyRegions_PassesOn(PyCodeObject *code)
{
    const units all = units_of(code);
    instruction self = decode(all, decode(all, code->_co_firsttraceable).next);
    instruction owner = decode(all, self.next);
    instruction method = decode(all, owner.next);
    if (self.opcode != LOAD_FAST || self.oparg != 0
        || owner.opcode != LOAD_ATTR
        || !(loads_name(code->co_names, method, "__exit__")
             || loads_name(code->co_names, method, "release")))
    {
        return NULL;
    }
    instruction call = decode(all, call_of(all, owner.next));
    return (decode(all, call.next).opcode == RETURN_VALUE
            ? name_in(code->co_names, owner) : NULL);
}

int
_PyRegions_MayReturnTrue(PyCodeObject *code)
{
    const units all = units_of(code);
    for (instruction at = decode(all, 0); at.next >= 0;
         at = decode(all, at.next))
    {
        PyObject *constant = (at.oparg < PyTuple_GET_SIZE(code->co_consts)
                              ? PyTuple_GET_ITEM(code->co_consts, at.oparg)
                              : NULL);
        if (at.opcode == RETURN_VALUE
            || (at.opcode == RETURN_CONST && constant != Py_None
                && constant != Py_False))
        {
            return 1;
        }
    }
    return 0;
}

int
_PyRegions_ReadsArguments(PyCodeObject *code)
{
    const units all = units_of(code);
    int count = code->co_argcount + !!(code->co_flags & CO_VARARGS);
    for (instruction at = decode(all, 0); at.next >= 0;
         at = decode(all, at.next))
    {
        int is_pair = (at.opcode == LOAD_FAST_LOAD_FAST
                       || at.opcode == STORE_FAST_LOAD_FAST);
        int first = is_pair ? at.oparg >> 4 : at.oparg;
        int second = is_pair ? at.oparg & 15 : at.oparg;
        if ((is_pair || at.opcode == LOAD_FAST || at.opcode == LOAD_DEREF)
            && ((0 < first && first < count)
                || (0 < second && second < count)))
        {
            return 1;
        }
    }
    return 0;
}

int
_PyRegions_FindCall(PyCodeObject *code, const char *name, _PyRegionsCall *call)
{
    const units all = units_of(code);
    for (int index = 0; index >= 0; index = decode(all, index).next) {
        if (loads_name(code->co_names, decode(all, index), name)) {
            call->call = call_of(all, index);
            call->after = decode(all, call->call).next;
            return decode(all, call->call).opcode == CALL;
        }
    }
    return 0;
}

int
_PyRegions_InSpan(PyCodeObject *code, int target, const char *first,
                  const char *last)
{
    const units all = units_of(code);
    int is_open = 0;
    int end = -1;
    for (int index = 0; 0 <= index && index <= target;) {
        instruction at = decode(all, index);
        is_open |= loads_name(code->co_names, at, first);
        if (is_open && end < 0 && loads_name(code->co_names, at, last)) {
            end = call_of(all, index);
        }
        if (index == end && index != target) {
            is_open = 0;
            end = -1;
        }
        index = at.next;
    }
    return is_open;
}

int
_PyRegions_NearestWithLine(PyCodeObject *code, int index)
{
    const units all = units_of(code);
    for (int i = index; i >= 0; i = previous(all, i)) {
        if (line_at(code, i) >= 0) {
            return i;
        }
    }
    return index;
}

// Return and remember 1 if a call may store a variable, or else -1.  The call
// of a coroutine function only moves its arguments.
int
_PyRegions_FindStores(PyCodeObject *code)
{
    const units all = units_of(code);
    if (all.unit == NULL) {
        return 1;
    }
    int stores = 0;
    for (int i = 0; i < all.size; i++) {
        int opcode = all.unit[i].op.code;
        stores |= (opcode == DELETE_FAST || opcode == MAKE_CELL
                   || opcode == STORE_FAST || opcode == STORE_FAST_LOAD_FAST
                   || opcode == STORE_FAST_STORE_FAST);
    }
    int result = stores && !(code->co_flags & CO_COROUTINE) ? 1 : -1;
    _Py_atomic_store_int_relaxed(&code->_co_cached->_co_stores, result);
    return result;
}
