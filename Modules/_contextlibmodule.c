/* Speed for @contextmanager, behind stock's source.

   torch.compile traces contextlib's functions and cloudpickle pickles them by
   value, so their code must stay as it is.  Neither looks at a function's
   vectorcall, which is where this module puts its short cuts:

   - the decorated function and __init__ fill the manager in from C;
   - __enter__ and __exit__ resume the generator from C.  The frames that
     tracebacks and warnings count on are pushed all the same, stopped at their
     call of next() or throw(), and the eval loop takes them over if anything
     but the usual happens.

   Each short cut runs the function's own code instead if anything has been
   replaced, or if a tracer, a profiler or a frame evaluator would notice. */

#include "Python.h"
#include "pycore_ceval.h"       // _PyEval_FrameClearAndPop()
#include "pycore_dict.h"        // _PyDictValues_AddToInsertionOrder()
#include "pycore_frame.h"       // _PyFrame_PushUnchecked()
#include "pycore_function.h"    // _PyFunction_Vectorcall()
#include "pycore_modsupport.h"  // _PyArg_CheckPositional()
#include "pycore_moduleobject.h"    // _PyModule_GetState()
#include "pycore_object.h"      // _PyObject_InlineValues()
#include "pycore_regions.h"     // _PyRegions_FindCall()
#include "pycore_runtime.h"     // _Py_ID()
#include "pycore_shortcuts.h"
#include "pycore_tuple.h"       // _PyTuple_FromArray()

// The attributes that _GeneratorContextManagerBase.__init__() sets, in order.
enum { GEN, FUNC, ARGS, KWDS, DOC, ATTRIBUTES };
static const char *const attributes[ATTRIBUTES] = {
    "gen", "func", "args", "kwds", "__doc__"
};

// The functions that are passed to accelerate().  A decorator's code is that
// of the helper that it returns.
enum { DECORATOR, ASYNC_DECORATOR, INIT, ENTER, EXIT, FUNCTIONS };
static const char *const classes[] = {
    "_GeneratorContextManager", "_AsyncGeneratorContextManager"
};

// The builtins that those use on the paths that C takes.
static const char *const builtins_used[] = {
    "StopIteration", "getattr", "next", "type"
};

typedef struct {
    PyObject *names[ATTRIBUTES];
    PyObject *class_names[2];
    PyCodeObject *code[FUNCTIONS];
    _PyRegionsCall next_call[FUNCTIONS];    // For ENTER and EXIT.
    _PyRegionsCall throw_call;
    // The last class of each kind that was found to be plain.
    struct {
        unsigned int version;
        PyFunctionObject *init;     // Borrowed from the class.
        PyObject *doc;              // Likewise.
    } plain[2];
    // Of the globals and builtins, when those were last found unpatched.
    uint64_t versions[2];
} contextlib_state;

static inline int
is_observed(PyInterpreterState *interp, const PyCodeObject *code)
{
    static const uint8_t none[_PY_MONITORING_UNGROUPED_EVENTS];
    return (interp->eval_frame != NULL
            || memcmp(interp->monitors.tools, none, sizeof(none)) != 0
            || (code->_co_monitoring != NULL
                && memcmp(&code->_co_monitoring->local_monitors, none,
                          sizeof(_Py_LocalMonitors)) != 0));
}

static int
check_builtins(PyInterpreterState *interp, const PyFunctionObject *function)
{
    for (size_t i = 0; i < Py_ARRAY_LENGTH(builtins_used); i++) {
        const char *name = builtins_used[i];
        if (interp->builtins_copy == NULL
            || PyDict_GetItemString(function->func_globals, name) != NULL
            || PyDict_GetItemString(function->func_builtins, name)
               != PyDict_GetItemString(interp->builtins_copy, name))
        {
            return 0;
        }
    }
    return 1;
}

// A dictionary's version changes with it, and no other dictionary has it.
static inline int
has_real_builtins(PyInterpreterState *interp, const PyFunctionObject *function)
{
    contextlib_state *state = interp->cleanup.contextlib;
    uint64_t *known = state->versions;
    const PyDictObject *globals = (PyDictObject *)function->func_globals;
    const PyDictObject *builtins = (PyDictObject *)function->func_builtins;
    if (!PyDict_CheckExact(globals) || !PyDict_CheckExact(builtins)) {
        return 0;
    }
    if (globals->ma_version_tag != known[0]
        || builtins->ma_version_tag != known[1])
    {
        if (!check_builtins(interp, function)) {
            return 0;
        }
        known[0] = globals->ma_version_tag;
        known[1] = builtins->ma_version_tag;
    }
    return 1;
}

// Can C stand in for `function`, as the one that accelerate() was given?
static inline int
can_replace(PyInterpreterState *interp, PyObject *function, int which)
{
    const contextlib_state *state = interp->cleanup.contextlib;
    return (state != NULL
            && PyFunction_GET_CODE(function) == (PyObject *)state->code[which]
            && _PyShortcut_HasRoom(_PyThreadState_GET())
            && !is_observed(interp, state->code[which])
            && has_real_builtins(interp, (PyFunctionObject *)function));
}

// Return the code of a function inside `code`, by its free variables; or NULL.
static PyCodeObject *
inner_code(const PyCodeObject *code, int free_variables)
{
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(code->co_consts); i++) {
        PyObject *inner = PyTuple_GET_ITEM(code->co_consts, i);
        if (PyCode_Check(inner)
            && ((PyCodeObject *)inner)->co_nfreevars == free_variables)
        {
            return (PyCodeObject *)inner;
        }
    }
    return NULL;
}


/* Making the manager */

static inline int
is_known_plain(const contextlib_state *state, const PyTypeObject *type,
               int is_async)
{
    return (type->tp_version_tag == state->plain[is_async].version
            && type->tp_version_tag != 0);
}

// Does calling `type` only run its __init__, with attributes that can be
// stored by index?  Instances share their keys, and a key never moves.
static int
is_plain(contextlib_state *state, PyTypeObject *type, int is_async)
{
    if (is_known_plain(state, type, is_async)) {
        return 1;
    }
    PyObject *init = _PyType_Lookup(type, &_Py_ID(__init__));
    PyObject *doc = _PyType_Lookup(type, &_Py_ID(__doc__));
    if (type->tp_new != PyBaseObject_Type.tp_new
        || type->tp_getattro != PyObject_GenericGetAttr
        || type->tp_setattro != PyObject_GenericSetAttr
        || !(type->tp_flags & Py_TPFLAGS_INLINE_VALUES)
        || (type->tp_flags & Py_TPFLAGS_IS_ABSTRACT)
        || init == NULL || !PyFunction_Check(init)
        || doc == NULL || Py_TYPE(doc)->tp_descr_get != NULL)
    {
        return 0;
    }
    PyDictKeysObject *keys = ((PyHeapTypeObject *)type)->ht_cached_keys;
    for (int i = 0; i < ATTRIBUTES; i++) {
        PyObject *found = _PyType_Lookup(type, state->names[i]);
        if ((found != NULL && Py_TYPE(found)->tp_descr_set != NULL)
            || _PyDictKeys_StringLookup(keys, state->names[i]) != i)
        {
            return 0;
        }
    }
    state->plain[is_async].version = type->tp_version_tag;
    state->plain[is_async].init = (PyFunctionObject *)init;
    state->plain[is_async].doc = doc;
    return is_known_plain(state, type, is_async);
}

// Calling a generator function runs none of its code, so nobody can miss the
// frames above it, and a call that fails can be made again.
static int
is_generator_function(PyObject *func)
{
    return (func != NULL && PyFunction_Check(func)
            && ((PyFunctionObject *)func)->vectorcall == _PyFunction_Vectorcall
            && (((PyCodeObject *)PyFunction_GET_CODE(func))->co_flags
                & (CO_GENERATOR | CO_ASYNC_GENERATOR)));
}

// Do what __init__ does to an empty manager.  The references to `generator`,
// `args` and `kwds` are stolen.
static void
fill(const contextlib_state *state, PyObject *manager, int is_async,
     PyObject *generator, PyObject *func, PyObject *args, PyObject *kwds)
{
    PyObject *doc = ((PyFunctionObject *)func)->func_doc;
    if (doc == NULL || Py_IsNone(doc)) {
        doc = state->plain[is_async].doc;
    }
    PyObject *values[ATTRIBUTES] = {generator, Py_NewRef(func), args, kwds,
                                    Py_NewRef(doc)};
    PyDictValues *slots = _PyObject_InlineValues(manager);
    for (int i = 0; i < ATTRIBUTES; i++) {
        slots->values[i] = values[i];
        _PyDictValues_AddToInsertionOrder(slots, i);
    }
}

// Return the manager that `helper` would, or NULL to have it run.
static PyObject *
make_manager(PyFunctionObject *helper, int is_async, PyObject *const *args,
             size_t nargsf, PyObject *kwnames)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (!can_replace(interp, (PyObject *)helper, DECORATOR + is_async)) {
        return NULL;
    }
    contextlib_state *state = interp->cleanup.contextlib;
    PyObject *func = PyCell_GET(PyTuple_GET_ITEM(helper->func_closure, 0));
    PyTypeObject *type = (PyTypeObject *)PyDict_GetItemWithError(
        helper->func_globals, state->class_names[is_async]);
    if (type == NULL || !PyType_Check(type)
        || Py_TYPE(type)->tp_call != PyType_Type.tp_call
        || !is_plain(state, type, is_async)
        || !can_replace(interp, (PyObject *)state->plain[is_async].init, INIT)
        || !is_generator_function(func))
    {
        return NULL;
    }
    Py_ssize_t nargs = PyVectorcall_NARGS(nargsf);
    PyObject *manager = type->tp_alloc(type, 0);
    PyObject *tuple = _PyTuple_FromArray(args, nargs);
    PyObject *kwds = (kwnames ? _PyStack_AsDict(args + nargs, kwnames)
                      : PyDict_New());
    PyObject *generator = NULL;
    if (manager != NULL && tuple != NULL && kwds != NULL) {
        generator = _PyFunction_Vectorcall(func, args, nargsf, kwnames);
    }
    if (generator == NULL) {
        Py_XDECREF(manager);
        Py_XDECREF(tuple);
        Py_XDECREF(kwds);
        return NULL;
    }
    fill(state, manager, is_async, generator, func, tuple, kwds);
    return manager;
}

// __init__(self, func, args, kwds), which a manager that is used as a
// decorator runs for each call.
static PyObject *
init_vectorcall(PyObject *init, PyObject *const *args, size_t nargsf,
                PyObject *kwnames)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    const contextlib_state *state = interp->cleanup.contextlib;
    if (kwnames != NULL || PyVectorcall_NARGS(nargsf) != 4
        || !can_replace(interp, init, INIT))
    {
        return _PyFunction_Vectorcall(init, args, nargsf, kwnames);
    }
    PyObject *self = args[0], *func = args[1];
    int is_async = is_known_plain(state, Py_TYPE(self), 1);
    if (is_known_plain(state, Py_TYPE(self), is_async)
        && _PyObject_GetManagedDict(self) == NULL
        && _PyObject_InlineValues(self)->valid
        && _PyObject_InlineValues(self)->size == 0
        && is_generator_function(func)
        && PyTuple_CheckExact(args[2]) && PyDict_CheckExact(args[3]))
    {
        PyObject *generator = PyObject_Call(func, args[2], args[3]);
        if (generator != NULL) {
            fill(state, self, is_async, generator, func, Py_NewRef(args[2]),
                 Py_NewRef(args[3]));
            Py_RETURN_NONE;
        }
        PyErr_Clear();  // It will be raised again, with the right traceback.
    }
    return _PyFunction_Vectorcall(init, args, nargsf, kwnames);
}

static PyObject *
helper_vectorcall(PyObject *helper, PyObject *const *args, size_t nargsf,
                  PyObject *kwnames)
{
    const contextlib_state *state =
        _PyInterpreterState_GET()->cleanup.contextlib;
    int is_async = state != NULL && (PyFunction_GET_CODE(helper)
                                     != (PyObject *)state->code[DECORATOR]);
    PyObject *manager = make_manager((PyFunctionObject *)helper, is_async,
                                     args, nargsf, kwnames);
    if (manager != NULL) {
        return manager;
    }
    PyErr_Clear();  // It will be raised again, with the right traceback.
    return _PyFunction_Vectorcall(helper, args, nargsf, kwnames);
}

static PyObject *
decorator_vectorcall(PyObject *decorator, PyObject *const *args, size_t nargsf,
                     PyObject *kwnames)
{
    PyObject *helper = _PyFunction_Vectorcall(decorator, args, nargsf,
                                              kwnames);
    if (helper != NULL && PyFunction_Check(helper)) {
        PyFunction_SetVectorcall((PyFunctionObject *)helper,
                                 helper_vectorcall);
    }
    return helper;
}


/* Entering and leaving */

// Return the attributes of the manager args[0], if C can stand in for this
// call of its method; or else NULL.
static inline PyDictValues *
attributes_of(PyThreadState *tstate, PyObject *method, int which,
              PyObject *const *args, size_t nargsf, PyObject *kwnames)
{
    const contextlib_state *state = tstate->interp->cleanup.contextlib;
    if (kwnames != NULL || !can_replace(tstate->interp, method, which)
        || PyVectorcall_NARGS(nargsf) != state->code[which]->co_argcount
        || !is_known_plain(state, Py_TYPE(args[0]), 0)
        || _PyObject_GetManagedDict(args[0]) != NULL
        // Its RESUME, which is not run, may have old instrumentation to
        // remove.
        || (state->code[which]->_co_instrumentation_version
            != (tstate->eval_breaker & ~_PY_EVAL_EVENTS_MASK))
        || !_PyThreadState_HasStackSpace(tstate,
                                         state->code[which]->co_framesize))
    {
        return NULL;
    }
    PyDictValues *slots = _PyObject_InlineValues(args[0]);
    PyObject *generator = slots->valid ? slots->values[GEN] : NULL;
    return generator != NULL && PyGen_CheckExact(generator) ? slots : NULL;
}

// Run ENTER or EXIT from its call of next(generator) on, or if there is a
// `thrown`, from generator.throw(thrown).
static inline PyObject *
resume(PyThreadState *tstate, PyObject *method, int which,
       PyObject *const *args, PyObject *generator, PyObject *thrown)
{
    const contextlib_state *state = tstate->interp->cleanup.contextlib;
    PyCodeObject *code = state->code[which];
    const _PyRegionsCall site =
        thrown == NULL ? state->next_call[which] : state->throw_call;
    _PyInterpreterFrame *frame = _PyFrame_PushUnchecked(
        tstate, (PyFunctionObject *)Py_NewRef(method), code->co_argcount);
    for (int i = 0; i < code->co_argcount; i++) {
        assert(args[i] != NULL);
        frame->localsplus[i] = Py_NewRef(args[i]);
    }
    frame->instr_ptr = _PyCode_CODE(code) + site.call;
    frame->previous = tstate->current_frame;

    tstate->current_frame = frame;
    tstate->py_recursion_remaining--;
    Py_INCREF(generator);
    PyObject *value = (
        thrown == NULL
        ? PyGen_Type.tp_iternext(generator)
        : PyObject_CallMethodOneArg(generator, &_Py_ID(throw), thrown));
    tstate->py_recursion_remaining++;
    tstate->current_frame = frame->previous;

    PyObject *raised = tstate->current_exception;
    if (thrown != NULL && raised != NULL && raised != thrown
        && Py_IS_TYPE(raised, (PyTypeObject *)PyExc_StopIteration)
        && !is_observed(tstate->interp, code))
    {
        PyErr_Clear();  // The generator has caught it, and returned.
        Py_DECREF(generator);
        _PyEval_FrameClearAndPop(tstate, frame);
        return Py_True;
    }
    Py_DECREF(generator);
    if (raised == NULL && (value != NULL) == (which == ENTER)
        && !is_observed(tstate->interp, code))
    {
        _PyEval_FrameClearAndPop(tstate, frame);
        return which == ENTER ? value : Py_False;
    }
    if (value != NULL) {
        frame->instr_ptr = _PyCode_CODE(code) + site.after;
        _PyFrame_StackPush(frame, value);
        return _PyEval_EvalFrameDefault(tstate, frame, 0);
    }
    if (raised == NULL) {
        PyErr_SetNone(PyExc_StopIteration);     // As next() would.
    }
    return _PyEval_EvalFrameDefault(tstate, frame, _PyShortcut_RAISE_IN_CALL);
}

static PyObject *
enter_vectorcall(PyObject *method, PyObject *const *args, size_t nargsf,
                 PyObject *kwnames)
{
    static const uint8_t as_built[] = {GEN, FUNC, ARGS, KWDS, DOC};
    PyThreadState *tstate = _PyThreadState_GET();
    PyDictValues *slots = attributes_of(tstate, method, ENTER, args, nargsf,
                                        kwnames);
    if (slots == NULL || slots->size != ATTRIBUTES
        || memcmp(get_insertion_order_array(slots), as_built, ATTRIBUTES) != 0)
    {
        return _PyFunction_Vectorcall(method, args, nargsf, kwnames);
    }
    // del self.args, self.kwds, self.func
    PyObject **values = slots->values;
    PyObject *deleted[] = {values[ARGS], values[KWDS], values[FUNC]};
    values[ARGS] = values[KWDS] = values[FUNC] = NULL;
    get_insertion_order_array(slots)[1] = DOC;
    slots->size = 2;
    PyObject *generator = Py_NewRef(values[GEN]);
    for (size_t i = 0; i < Py_ARRAY_LENGTH(deleted); i++) {
        Py_DECREF(deleted[i]);  // The generator has what could be finalized.
    }
    PyObject *result = resume(tstate, method, ENTER, args, generator, NULL);
    Py_DECREF(generator);
    return result;
}

static PyObject *
exit_vectorcall(PyObject *method, PyObject *const *args, size_t nargsf,
                PyObject *kwnames)
{
    PyThreadState *tstate = _PyThreadState_GET();
    PyDictValues *slots = attributes_of(tstate, method, EXIT, args, nargsf,
                                        kwnames);
    if (slots == NULL || (!Py_IsNone(args[1]) && Py_IsNone(args[2]))) {
        return _PyFunction_Vectorcall(method, args, nargsf, kwnames);
    }
    return resume(tstate, method, EXIT, args, slots->values[GEN],
                  Py_IsNone(args[1]) ? NULL : args[2]);
}


/* The module */

// Return the code that C is to stand in for, or NULL if it is not as expected,
// as when an import hook has instrumented it.
static PyCodeObject *
expected_code(contextlib_state *state, PyObject *function, int which)
{
    if (!PyFunction_Check(function)) {
        return NULL;
    }
    PyCodeObject *code = (PyCodeObject *)PyFunction_GET_CODE(function);
    if (which == ENTER || which == EXIT) {
        int names = which == ENTER ? 7 : 10;
        int arguments = which == ENTER ? 1 : 4;
        return (_PyRegions_FindCall(code, "next", &state->next_call[which])
                && (which == ENTER
                    || _PyRegions_FindCall(code, "throw", &state->throw_call))
                && PyTuple_GET_SIZE(code->co_names) == names
                && code->co_nlocals == code->co_nlocalsplus
                && code->co_argcount == arguments) ? code : NULL;
    }
    return which == INIT ? code : inner_code(code, 1);
}

PyDoc_STRVAR(accelerate_doc,
"accelerate($module, decorator, async_decorator, init, enter, exit, /)\n--\n\n"
"Put short cuts behind contextlib's functions, and return whether it did.\n\n"
"Only the first copy of contextlib in an interpreter gets them.");

static PyObject *
accelerate(PyObject *module, PyObject *const *args, Py_ssize_t nargs)
{
    if (!_PyArg_CheckPositional("accelerate", nargs, FUNCTIONS, FUNCTIONS)) {
        return NULL;
    }
#ifdef Py_GIL_DISABLED
    Py_RETURN_FALSE;    // Attributes cannot be stored by index.
#endif
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (interp->cleanup.contextlib != NULL) {
        Py_RETURN_FALSE;
    }
    contextlib_state *state = _PyModule_GetState(module);
    for (int i = 0; i < FUNCTIONS; i++) {
        PyCodeObject *code = expected_code(state, args[i], i);
        if (code == NULL) {
            Py_RETURN_FALSE;
        }
        Py_XSETREF(state->code[i], (PyCodeObject *)Py_NewRef(code));
    }
    static const vectorcallfunc short_cuts[FUNCTIONS] = {
        decorator_vectorcall, decorator_vectorcall, init_vectorcall,
        enter_vectorcall, exit_vectorcall
    };
    for (int i = 0; i < FUNCTIONS; i++) {
        PyFunction_SetVectorcall((PyFunctionObject *)args[i], short_cuts[i]);
    }
    interp->cleanup.contextlib = state;
    Py_RETURN_TRUE;
}

PyDoc_STRVAR(new_manager_doc,
"new_manager($module, /, *args)\n--\n\n"
"Return None, which tells the caller to make its manager itself.\n\n"
"A @contextmanager function that Epilogue 1.0 pickled by value calls this.");

static PyObject *
new_manager(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    Py_RETURN_NONE;
}

static int
intern_all(PyObject **names, const char *const *texts, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        names[i] = PyUnicode_InternFromString(texts[i]);
        if (names[i] == NULL) {
            return -1;
        }
    }
    return 0;
}

static int
contextlib_exec(PyObject *module)
{
    contextlib_state *state = _PyModule_GetState(module);
    if (intern_all(state->names, attributes, ATTRIBUTES) < 0) {
        return -1;
    }
    return intern_all(state->class_names, classes, Py_ARRAY_LENGTH(classes));
}

static void
contextlib_free(void *module)
{
    contextlib_state *state = _PyModule_GetState(module);
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (interp->cleanup.contextlib == state) {
        interp->cleanup.contextlib = NULL;
    }
    for (int i = 0; i < ATTRIBUTES; i++) {
        Py_CLEAR(state->names[i]);
    }
    for (size_t i = 0; i < Py_ARRAY_LENGTH(classes); i++) {
        Py_CLEAR(state->class_names[i]);
    }
    for (int i = 0; i < FUNCTIONS; i++) {
        Py_CLEAR(state->code[i]);
    }
}

static PyMethodDef contextlib_methods[] = {
    {"accelerate", _PyCFunction_CAST(accelerate), METH_FASTCALL,
     accelerate_doc},
    {"new_manager", new_manager, METH_VARARGS, new_manager_doc},
    {NULL}
};

static PyModuleDef_Slot contextlib_slots[] = {
    {Py_mod_exec, contextlib_exec},
    {Py_mod_multiple_interpreters, Py_MOD_PER_INTERPRETER_GIL_SUPPORTED},
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
    {0, NULL}
};

static struct PyModuleDef contextlib_module = {
    PyModuleDef_HEAD_INIT,
    .m_name = "_contextlib",
    .m_doc = "C accelerator for contextlib.",
    .m_size = sizeof(contextlib_state),
    .m_methods = contextlib_methods,
    .m_slots = contextlib_slots,
    .m_free = contextlib_free,
};

PyMODINIT_FUNC
PyInit__contextlib(void)
{
    return PyModuleDef_Init(&contextlib_module);
}
