/* Await an async generator's next value without raising StopIteration; see
   pycore_shortcuts.h.  This file is part of genobject.c. */

PyObject *
_PyShortcut_StepAsend(PyObject *op, int *is_done)
{
    PyAsyncGenASend *asend = (PyAsyncGenASend *)op;
    PyAsyncGenObject *gen = asend->ags_gen;
    if (asend->ags_state != AWAITABLE_STATE_INIT || asend->ags_sendval != NULL
        || gen->ag_running_async)
    {
        return Py_TYPE(op)->tp_iternext(op);
    }
    asend->ags_state = AWAITABLE_STATE_ITER;
    gen->ag_running_async = 1;
    PyObject *result = gen_send((PyGenObject *)gen, NULL);
    *is_done = result != NULL && _PyAsyncGenWrappedValue_CheckExact(result);
    if (*is_done) {
        Py_SETREF(result,
                  Py_NewRef(((_PyAsyncGenWrappedValue *)result)->agw_val));
        gen->ag_running_async = 0;
    }
    else {
        result = async_gen_unwrap_value(gen, result);
    }
    if (*is_done || result == NULL) {
        asend->ags_state = AWAITABLE_STATE_CLOSED;
    }
    return result;
}
