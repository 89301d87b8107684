/* Create and destroy the state in pycore_cleanup_state.h. */

#include "Python.h"
#include "pycore_cancel.h"
#include "pycore_cleanup_hook.h"
#include "pycore_edges.h"
#include "pycore_epilogue.h"
#include "pycore_graceful.h"
#include "pycore_initconfig.h"  // _PyStatus_OK()
#include "pycore_interrupt.h"
#include "pycore_object.h"      // _PyObject_GC_UNTRACK()
#include "pycore_roles.h"
#include "pycore_trampoline.h"
#include "pycore_with.h"
#include "pycore_with_generator.h"

static int
make_name(PyInterpreterState *interp, const char *text, PyObject **name)
{
    *name = PyUnicode_FromString(text);
    if (*name == NULL) {
        return -1;
    }
    _PyUnicode_InternMortal(interp, name);
    return 0;
}

// Our types are heap types because the number of static builtin types is part
// of the layout of PyInterpreterState, and there is no slot to spare.
static int
make_type(PyType_Spec *spec, PyTypeObject **type)
{
    *type = (PyTypeObject *)PyType_FromSpec(spec);
    return *type == NULL ? -1 : 0;
}

PyStatus
_PyCleanup_Init(PyInterpreterState *interp)
{
    _PyCleanupInterpState *state = &interp->cleanup;
    state->grace = state->default_grace = _PyHold_DEFAULT_GRACE;
    state->settle = _PyHold_DEFAULT_SETTLE;
    if (_Py_IsMainInterpreter(interp)) {
        _PyGraceful_NoteBirth();
    }
    state->patience = _PyHold_DEFAULT_PATIENCE;
    if (make_name(interp, "__leave__", &state->leave_names[0]) < 0
        || make_name(interp, "__aleave__", &state->leave_names[1]) < 0
        || make_name(interp, "__with__", &state->with_names[0]) < 0
        || make_name(interp, "__awith__", &state->with_names[1]) < 0
        || make_type(&_PyWithEntry_Spec, &state->entry_type) < 0
        || make_type(&_PyWithEntryStep_Spec, &state->entry_step_type) < 0
        || make_type(&_PyWithAdapter_Spec, &state->adapter_type) < 0
        || make_type(&_PyBoundExit_Spec, &state->bound_exit_type) < 0
        || make_type(&_PySkipExit_Spec, &state->skip_exit_type) < 0
        || make_type(&_PyStatementSkipped_Spec, &state->skipped_type) < 0
        || make_type(&_PyTrampoline_Spec, &state->trampoline_type) < 0)
    {
        return _PyStatus_ERR("failed to create the types for 'with'");
    }
    state->skipped = PyObject_New(PyObject, state->skipped_type);
    state->three_nones = PyTuple_Pack(3, Py_None, Py_None, Py_None);
    state->hidden_of_builtins = PyDict_New();
    // memoryview is the one manager that is made before trampolines can be.
    if (state->skipped == NULL || state->three_nones == NULL
        || state->hidden_of_builtins == NULL || _PyStacks_InitNotes(interp) < 0
        || _PyWithAdapter_Init(interp) < 0
        || PyDict_SetItemString(interp->builtins, "StatementSkipped",
                                state->skipped) < 0
        || _PyTrampoline_AddToType(&PyMemoryView_Type) < 0)
    {
        return _PyStatus_ERR("failed to initialize the state for 'with'");
    }
    _PyObject_GC_UNTRACK(state->three_nones);
    return _PyStatus_OK();
}

// A type is part of a cycle, and the last collection is over.
static void
release_type(PyTypeObject **type)
{
    if (*type != NULL) {
        (void)PyType_Type.tp_clear((PyObject *)*type);
        Py_CLEAR(*type);
    }
}

void
_PyCleanup_Fini(PyInterpreterState *interp)
{
    _PyCleanupInterpState *state = &interp->cleanup;
    if (_PyGraceful_IsEnabled(interp) && _Py_IsMainInterpreter(interp)
        && _PyGraceful_Signal() == 0)
    {
        _PyGraceful_CatchSignals(0);
    }
    (void)_PyGraceful_Configure(interp, 0);
    _PyRoles_Clear(interp);
    Py_CLEAR(state->graceful_module);
    Py_CLEAR(state->check_exit);
    _PyWithOpen_Fini(interp);
    _PyStacks_ClearNotes(interp);
    if (interp == _PyInterpreterState_GET()) {
        (void)PyType_ClearCache();  // It borrows from what goes next.
    }
    Py_CLEAR(state->hidden_of_builtins);
    memset(state->with_cache, 0, sizeof(state->with_cache));
    memset(state->generator_cache, 0, sizeof(state->generator_cache));
    for (int i = 0; i < 2; i++) {
        Py_CLEAR(state->with_names[i]);
        Py_CLEAR(state->adapters[i][0]);
        Py_CLEAR(state->adapters[i][1]);
    }
    release_type(&state->entry_type);
    release_type(&state->entry_step_type);
    release_type(&state->adapter_type);
    release_type((PyTypeObject **)&state->terminated_type);
    Py_CLEAR(state->skipped);
    Py_CLEAR(state->three_nones);
    while (state->pool_used > 0) {
        Py_DECREF(state->pool[--state->pool_used]);
    }
    release_type(&state->bound_exit_type);
    release_type(&state->skip_exit_type);
    release_type(&state->skipped_type);
    if (state->trampolines_escaped) {
        Py_CLEAR(state->trampoline_type);
    }
    release_type(&state->trampoline_type);
    Py_CLEAR(state->leave_names[0]);
    Py_CLEAR(state->leave_names[1]);
}

void
_PyCleanup_ClearThread(PyThreadState *tstate)
{
    _PyInterrupt_ClearThread(tstate);
    _PyEdges_Subscribe(tstate, _PyEdges_FOR_TERMINATION, NULL);
    _PyEdges_RemoveTrap(tstate);
    _PyCleanup_SetHook(tstate, NULL);
    _PyCancel_ClearThread(tstate);
    _PyStacks_ClearScopes(tstate);
}
