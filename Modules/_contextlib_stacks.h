/* Short cuts for filling an ExitStack or an AsyncExitStack.  This file is part
   of _contextlibmodule.c.

   Stock takes three Python calls to append one pair to a deque.  None of them
   runs the program's code, so unless a method has been overridden or is being
   traced, nobody can miss their frames.  The methods that do call the program,
   enter_context() and __exit__(), always run as they are. */

// Each name is followed by that of its async twin, where it has one.
static const struct {
    const char *name;
    int co_names;   // How many its code has, as a check that it is stock's.
} stack_methods[STACK_METHODS] = {
    [PUSH_EXIT] = {"_push_cm_exit", 2}, {"_push_async_cm_exit", 2},
    [PUSH_CALL] = {"callback", 3}, {"push_async_callback", 3},
    [STACK_INIT] = {"__init__", 2},
    [WRAP_EXIT] = {"_create_exit_wrapper", 1},
    {"_create_async_exit_wrapper", 1},
    [WRAP_CALLBACK] = {"_create_cb_wrapper", 0},
    {"_create_async_cb_wrapper", 0},
    [APPEND] = {"_push_exit_callback", 2},
};

// Return a borrowed reference to a method of `type`, unwrapped if it should
// be static; or NULL, without an exception.
static PyObject *
stack_method(const stacks_state *state, PyTypeObject *type, int which)
{
    PyObject *method = _PyType_Lookup(type, state->names[which]);
    if (method != NULL && WRAP_EXIT <= which && which < APPEND) {
        if (!Py_IS_TYPE(method, &PyStaticMethod_Type)) {
            return NULL;
        }
        method = PyStaticMethod_Type.tp_descr_get(method, NULL, NULL);
        if (method == NULL) {
            PyErr_Clear();
        }
        Py_XDECREF(method);     // The staticmethod has it.
    }
    return method != NULL && PyFunction_Check(method) ? method : NULL;
}

static inline int
is_stocks(const stacks_state *state, PyObject *method, int which)
{
    return (method != NULL
            && PyFunction_GET_CODE(method) == (PyObject *)state->code[which]
            && !is_observed(_PyInterpreterState_GET(), state->code[which]));
}

// Return the state if C can stand in for `method`, whose self is `stack`.
static const stacks_state *
state_for(PyObject *method, int which, PyObject *stack)
{
    const contextlib_state *state =
        _PyInterpreterState_GET()->cleanup.contextlib;
    PyTypeObject *type = Py_TYPE(stack);
    if (state == NULL || !is_stocks(&state->stacks, method, which)
        || type->tp_getattro != PyObject_GenericGetAttr
        || type->tp_setattro != PyObject_GenericSetAttr
        || !(type->tp_flags & Py_TPFLAGS_INLINE_VALUES)
        || _PyObject_GetManagedDict(stack) != NULL
        || !_PyObject_InlineValues(stack)->valid
        || _PyType_Lookup(type, state->stacks.attribute) != NULL)
    {
        return NULL;
    }
    return &state->stacks;
}

// Return a borrowed reference to the stack's deque, if that is its only
// attribute and the method `wrap` and _push_exit_callback() are stock's.
static PyObject *
deque_of(const stacks_state *state, PyObject *stack, int wrap)
{
    PyTypeObject *type = Py_TYPE(stack);
    const PyDictValues *slots = _PyObject_InlineValues(stack);
    PyObject *deque = slots->size == 1 ? slots->values[0] : NULL;
    if (deque != NULL && Py_IS_TYPE(deque, state->deque_type)
        && _PyDictKeys_StringLookup(((PyHeapTypeObject *)type)->ht_cached_keys,
                                    state->attribute) == 0
        && is_stocks(state, stack_method(state, type, wrap), wrap)
        && is_stocks(state, stack_method(state, type, APPEND), APPEND))
    {
        return deque;
    }
    return NULL;
}

// Append (is_sync, wrapper).  The reference to `wrapper`, which is NULL after
// an error, is stolen.
static int
append(PyObject *deque, int is_async, PyObject *wrapper)
{
    if (wrapper == NULL) {
        return -1;
    }
    PyObject *items[] = {is_async ? Py_False : Py_True, wrapper};
    PyObject *pair = _PyTuple_FromArraySteal(items, 2);
    if (pair == NULL) {
        return -1;
    }
    PyObject *none = PyObject_CallMethodOneArg(deque, &_Py_ID(append), pair);
    Py_DECREF(pair);
    return none == NULL ? -1 : 0;
}

static int
has_global(PyObject *function, PyObject *name, const PyTypeObject *type)
{
    return (PyDict_GetItemWithError(PyFunction_GET_GLOBALS(function), name)
            == (PyObject *)type);
}

static PyObject *
stack_init_vectorcall(PyObject *method, PyObject *const *args, size_t nargsf,
                      PyObject *kwnames)
{
    const stacks_state *state = NULL;
    if (PyVectorcall_NARGS(nargsf) == 1 && kwnames == NULL) {
        state = state_for(method, STACK_INIT, args[0]);
    }
    if (state == NULL || _PyObject_InlineValues(args[0])->size != 0
        || !has_global(method, state->deque_name, state->deque_type))
    {
        return _PyFunction_Vectorcall(method, args, nargsf, kwnames);
    }
    PyObject *deque = state->deque_type->tp_new(
        state->deque_type, (PyObject *)&_Py_SINGLETON(tuple_empty), NULL);
    if (deque == NULL) {
        return NULL;
    }
    int result = PyObject_GenericSetAttr(args[0], state->attribute, deque);
    Py_DECREF(deque);
    return result < 0 ? NULL : Py_None;
}

// _push_cm_exit(self, cm, cm_exit)
static inline PyObject *
push_exit(int is_async, PyObject *method, PyObject *const *args, size_t nargsf,
          PyObject *kwnames)
{
    const stacks_state *state = NULL;
    if (PyVectorcall_NARGS(nargsf) == 3 && kwnames == NULL) {
        state = state_for(method, PUSH_EXIT + is_async, args[0]);
    }
    PyObject *deque =
        state == NULL ? NULL : deque_of(state, args[0], WRAP_EXIT + is_async);
    if (deque == NULL || Py_IsNone(args[1]) || !PyCallable_Check(args[2])
        || !has_global(method, state->method_name, &PyMethod_Type))
    {
        return _PyFunction_Vectorcall(method, args, nargsf, kwnames);
    }
    return (append(deque, is_async, PyMethod_New(args[2], args[1])) < 0
            ? NULL : Py_None);
}

// Return the closure that _create_cb_wrapper(*args) does, with its
// __wrapped__.
static PyObject *
wrap_callback(const stacks_state *state, int is_async, PyObject *globals,
              PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    // Its free variables, which are in order of name.
    PyObject *values[] = {
        _PyTuple_FromArray(args + 1, nargs - 1),
        Py_NewRef(args[0]),
        kwnames ? _PyStack_AsDict(args + nargs, kwnames) : PyDict_New(),
    };
    PyObject *closure = PyTuple_New(Py_ARRAY_LENGTH(values));
    for (size_t i = 0; i < Py_ARRAY_LENGTH(values); i++) {
        PyObject *cell = closure && values[i] ? PyCell_New(values[i]) : NULL;
        Py_XDECREF(values[i]);
        if (cell == NULL) {
            Py_CLEAR(closure);
        }
        else {
            PyTuple_SET_ITEM(closure, i, cell);
        }
    }
    PyObject *wrapper = NULL;
    if (closure != NULL) {
        wrapper = PyFunction_New(state->closure_code[is_async], globals);
    }
    if (wrapper == NULL) {
        Py_XDECREF(closure);
        return NULL;
    }
    ((PyFunctionObject *)wrapper)->func_closure = closure;
    if (PyObject_GenericSetAttr(wrapper, state->wrapped_name, args[0]) < 0) {
        Py_CLEAR(wrapper);
    }
    return wrapper;
}

// callback(self, callback, /, *args, **kwds)
static inline PyObject *
push_callback(int is_async, PyObject *method, PyObject *const *args,
              size_t nargsf, PyObject *kwnames)
{
    Py_ssize_t nargs = PyVectorcall_NARGS(nargsf);
    const stacks_state *state =
        nargs < 2 ? NULL : state_for(method, PUSH_CALL + is_async, args[0]);
    PyObject *deque = (state == NULL ? NULL
                       : deque_of(state, args[0], WRAP_CALLBACK + is_async));
    if (deque == NULL) {
        return _PyFunction_Vectorcall(method, args, nargsf, kwnames);
    }
    Py_INCREF(deque);   // A function watcher may run any code.
    int result = append(deque, is_async, wrap_callback(
        state, is_async, PyFunction_GET_GLOBALS(method), args + 1, nargs - 1,
        kwnames));
    Py_DECREF(deque);
    return result < 0 ? NULL : Py_NewRef(args[1]);
}

#define VECTORCALL(NAME, BODY, IS_ASYNC) \
    static PyObject * \
    NAME(PyObject *method, PyObject *const *args, size_t nargsf, \
         PyObject *kwnames) \
    { \
        return BODY((IS_ASYNC), method, args, nargsf, kwnames); \
    }
VECTORCALL(push_exit_vectorcall, push_exit, 0)
VECTORCALL(push_async_exit_vectorcall, push_exit, 1)
VECTORCALL(callback_vectorcall, push_callback, 0)
VECTORCALL(async_callback_vectorcall, push_callback, 1)
#undef VECTORCALL

// Put the short cuts behind the methods of AsyncExitStack, which has them all,
// if they are as expected.  Return -1 on error.
static int
accelerate_stacks(stacks_state *state, PyTypeObject *type)
{
    PyObject *methods[STACK_METHODS];
    for (int i = 0; i < STACK_METHODS; i++) {
        state->names[i] = PyUnicode_InternFromString(stack_methods[i].name);
        if (state->names[i] == NULL) {
            return -1;
        }
        methods[i] = stack_method(state, type, i);
        if (methods[i] == NULL) {
            return 0;
        }
        state->code[i] =
            (PyCodeObject *)Py_NewRef(PyFunction_GET_CODE(methods[i]));
        if (PyTuple_GET_SIZE(state->code[i]->co_names)
            != stack_methods[i].co_names)
        {
            return 0;
        }
    }
    for (int is_async = 0; is_async < 2; is_async++) {
        state->closure_code[is_async] =
            (PyObject *)inner_code(state->code[WRAP_CALLBACK + is_async], 3);
        if (state->closure_code[is_async] == NULL) {
            return 0;
        }
    }
    state->deque_name = PyTuple_GET_ITEM(state->code[STACK_INIT]->co_names, 0);
    state->attribute = PyTuple_GET_ITEM(state->code[STACK_INIT]->co_names, 1);
    state->method_name = PyTuple_GET_ITEM(state->code[WRAP_EXIT]->co_names, 0);
    state->wrapped_name = PyTuple_GET_ITEM(state->code[PUSH_CALL]->co_names, 1);
    PyObject *deque = _PyImport_GetModuleAttrString("_collections", "deque");
    if (deque == NULL) {
        return -1;
    }
    if (!PyType_Check(deque)
        || !(((PyTypeObject *)deque)->tp_flags & Py_TPFLAGS_IMMUTABLETYPE))
    {
        Py_DECREF(deque);
        return 0;
    }
    state->deque_type = (PyTypeObject *)deque;

    static const vectorcallfunc short_cuts[WRAP_EXIT] = {
        push_exit_vectorcall, push_async_exit_vectorcall, callback_vectorcall,
        async_callback_vectorcall, stack_init_vectorcall
    };
    for (int i = 0; i < WRAP_EXIT; i++) {
        PyFunction_SetVectorcall((PyFunctionObject *)methods[i],
                                 short_cuts[i]);
    }
    return 0;
}

static void
clear_stacks(stacks_state *state)
{
    for (int i = 0; i < STACK_METHODS; i++) {
        Py_CLEAR(state->names[i]);
        Py_CLEAR(state->code[i]);
    }
    Py_CLEAR(state->deque_type);
}
