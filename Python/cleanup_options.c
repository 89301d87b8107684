/* Read the options that switch the modes on.  PyConfig cannot grow (see
   pycore_cleanup_state.h), so they are read here. */

#include "Python.h"
#include "pycore_epilogue.h"
#include "pycore_hold_rule.h"
#include "pycore_initconfig.h"  // _Py_get_xoption()

// Return -1 if `text` is not a number.
static double
parse_seconds(const wchar_t *text)
{
    PyObject *string = PyUnicode_FromWideChar(text, -1);
    PyObject *number = string == NULL ? NULL : PyFloat_FromString(string);
    double seconds = number == NULL ? -1 : PyFloat_AS_DOUBLE(number);
    Py_XDECREF(string);
    Py_XDECREF(number);
    PyErr_Clear();
    return seconds;
}

PyStatus
_PyCleanup_InitModes(PyInterpreterState *interp)
{
    const PyConfig *config = &interp->config;
    const char *variable = _Py_GetEnv(config->use_environment,
                                      "PYTHON_SAFE_INTERRUPTS");
    int enabled = variable != NULL && strcmp(variable, "0") != 0;
    if (enabled && strcmp(variable, "1") != 0) {
        return _PyStatus_ERR("PYTHON_SAFE_INTERRUPTS must be 0 or 1");
    }

    double grace = _PyHold_DEFAULT_GRACE;
    const wchar_t *option = _Py_get_xoption(&config->xoptions,
                                            L"safe_interrupts");
    if (option != NULL) {
        enabled = 1;
        const wchar_t *equals = wcschr(option, L'=');
        if (equals != NULL) {
            grace = parse_seconds(equals + 1);
        }
    }
    if (!(grace >= 0)) {
        return _PyStatus_ERR("-X safe_interrupts=SECONDS: the grace period "
                             "must be a non-negative number, or inf");
    }
    (void)_PyHold_Configure(interp, enabled, grace, _PyHold_DEFAULT_PATIENCE);
    return _PyStatus_OK();
}
