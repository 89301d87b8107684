/* Keep a direct caller's entry between its calls of __enter__ and __exit__; see
   pycore_with_generator.h.

   The manager has to own it, so that an entry that is never left goes when the
   manager does.  But a manager may have no dictionary, and one that has would
   show the entry to vars(), copy and pickle.  So the entries are in a table, by
   the manager's address, and the collector is told that the manager refers to
   them.  A value is

       (manager, {(is_async, id(reference)): [reference, entry, ...]})

   where a thread or a task is known by a weak reference to its context.  The
   table exists only while it has something in it. */

#include "Python.h"
#include "pycore_critical_section.h"
#include "pycore_hashtable.h"
#include "pycore_lock.h"
#include "pycore_with_generator.h"

// The items of what _PyWithOpen_Identify() returns.
enum { MANAGER, KEY, REFERENCE };

#define STATE (&_PyInterpreterState_GET()->cleanup)
#define LOCK() \
    PyMutex_LockFlags(&STATE->open_managers_mutex, _Py_LOCK_DONT_DETACH)
#define UNLOCK() PyMutex_Unlock(&STATE->open_managers_mutex)

static PyObject *
find(PyObject *manager)
{
    _Py_hashtable_t *table = STATE->open_managers;
    return table == NULL ? NULL : _Py_hashtable_get(table, manager);
}

// Return a new reference to the manager's value, after giving it `missing` if
// that is not NULL and it has none.
static PyObject *
value_of(PyObject *manager, PyObject *missing)
{
    LOCK();
    PyObject *value = find(manager);
    _Py_hashtable_t **table = &STATE->open_managers;
    if (value == NULL && missing != NULL) {
        if (*table == NULL) {
            *table = _Py_hashtable_new(_Py_hashtable_hash_ptr,
                                       _Py_hashtable_compare_direct);
        }
        if (*table && _Py_hashtable_set(*table, manager, missing) == 0) {
            value = Py_NewRef(missing);
        }
    }
    Py_XINCREF(value);
    UNLOCK();
    return value;
}

void
_PyWithOpen_Clear(PyObject *manager)
{
    LOCK();
    _Py_hashtable_t **table = &STATE->open_managers;
    PyObject *value = *table ? _Py_hashtable_steal(*table, manager) : NULL;
    if (value != NULL && _Py_hashtable_len(*table) == 0) {
        _Py_hashtable_destroy(*table);
        *table = NULL;
    }
    UNLOCK();
    Py_XDECREF(value);
}

int
_PyWithOpen_Traverse(PyObject *manager, visitproc visit, void *arg)
{
    LOCK();
    PyObject *value = find(manager);
    UNLOCK();
    Py_VISIT(value);
    return 0;
}

static int
take_first(_Py_hashtable_t *Py_UNUSED(table), const void *manager,
           const void *Py_UNUSED(value), void *first)
{
    *(const void **)first = manager;
    return 1;
}

void
_PyWithOpen_Fini(PyInterpreterState *interp)
{
    PyObject *manager;
    while (interp == _PyInterpreterState_GET()
           && interp->cleanup.open_managers != NULL
           && _Py_hashtable_foreach(interp->cleanup.open_managers, take_first,
                                    &manager))
    {
        _PyWithOpen_Clear(manager);
    }
}

PyObject *
_PyWithOpen_Identify(PyObject *manager, int is_async)
{
    PyThreadState *tstate = _PyThreadState_GET();
    if (tstate->context == NULL) {
        Py_XDECREF(PyContext_CopyCurrent());    // This gives the thread one.
    }
    PyObject *reference = (PyErr_Occurred() ? NULL
                           : PyWeakref_NewRef(tstate->context, NULL));
    return reference == NULL ? NULL : Py_BuildValue(
        "O(iN)N", manager, is_async, PyLong_FromVoidPtr(reference), reference);
}

static int
push(PyObject *caller, PyObject *entry)
{
    PyObject *manager = PyTuple_GET_ITEM(caller, MANAGER);
    PyObject *fresh = Py_BuildValue("O{}", manager);
    PyObject *first = Py_BuildValue("[O]", PyTuple_GET_ITEM(caller, REFERENCE));
    PyObject *value = fresh && first ? value_of(manager, fresh) : NULL;
    PyObject *stack = NULL;
    if (value == NULL) {
        PyErr_NoMemory();
    }
    else {
        (void)PyDict_SetDefaultRef(PyTuple_GET_ITEM(value, 1),
                                   PyTuple_GET_ITEM(caller, KEY), first,
                                   &stack);
    }
    int result = stack == NULL ? -1 : PyList_Append(stack, entry);
    Py_XDECREF(stack);
    Py_XDECREF(value);
    Py_XDECREF(first);
    Py_XDECREF(fresh);
    return result;
}

// A caller that has no entry of its own may end the only one that is open.
static PyObject *
only_key(PyObject *caller, PyObject *stacks)
{
    PyObject *is_async = PyTuple_GET_ITEM(PyTuple_GET_ITEM(caller, KEY), 0);
    PyObject *found = NULL, *key, *stack;
    for (Py_ssize_t i = 0; PyDict_Next(stacks, &i, &key, &stack);) {
        if (PyTuple_GET_ITEM(key, 0) != is_async) {
            continue;
        }
        if (found != NULL || PyList_GET_SIZE(stack) > 2) {
            return PyErr_Format(
                PyExc_RuntimeError,
                "this %T has been entered several times, but not by this "
                "thread or task, so its exit cannot tell which entry to end",
                PyTuple_GET_ITEM(caller, MANAGER));
        }
        found = key;
    }
    return found;
}

static PyObject *
pop(PyObject *caller, PyObject *stacks)
{
    PyObject *key = PyTuple_GET_ITEM(caller, KEY);
    key = PyDict_GetItem(stacks, key) ? key : only_key(caller, stacks);
    if (key == NULL) {
        return NULL;
    }
    PyObject *stack = PyDict_GetItem(stacks, key);
    Py_ssize_t last = PyList_GET_SIZE(stack) - 1;
    PyObject *entry = Py_NewRef(PyList_GET_ITEM(stack, last));
    if (last > 1 ? PySequence_DelItem(stack, last)
                 : PyDict_DelItem(stacks, key))
    {
        Py_CLEAR(entry);
    }
    if (PyDict_GET_SIZE(stacks) == 0) {
        _PyWithOpen_Clear(PyTuple_GET_ITEM(caller, MANAGER));
    }
    return entry;
}

int
_PyWithOpen_Push(PyObject *caller, PyObject *entry)
{
    int result;
    Py_BEGIN_CRITICAL_SECTION(PyTuple_GET_ITEM(caller, MANAGER));
    result = push(caller, entry);
    Py_END_CRITICAL_SECTION();
    return result;
}

PyObject *
_PyWithOpen_Pop(PyObject *caller)
{
    PyObject *manager = PyTuple_GET_ITEM(caller, MANAGER);
    PyObject *value, *entry;
    Py_BEGIN_CRITICAL_SECTION(manager);
    value = value_of(manager, NULL);
    entry = value == NULL ? NULL : pop(caller, PyTuple_GET_ITEM(value, 1));
    Py_END_CRITICAL_SECTION();
    Py_XDECREF(value);
    return entry;
}
