/* Read the options that switch the modes on.  PyConfig cannot grow (see
   pycore_cleanup_state.h), so they are read here. */

#include "Python.h"
#include "pycore_epilogue.h"
#include "pycore_graceful.h"
#include "pycore_hold_rule.h"
#include "pycore_import.h"      // _PyImport_GetModuleAttrString()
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

// Return -1 if the variable is neither 0 nor 1.
static int
read_switch(const PyConfig *config, const char *name)
{
    const char *value = _Py_GetEnv(config->use_environment, name);
    if (value == NULL || strcmp(value, "0") == 0) {
        return 0;
    }
    return strcmp(value, "1") == 0 ? 1 : -1;
}

static PyStatus
init_warnings(PyInterpreterState *interp)
{
    int enabled = read_switch(&interp->config, "PYTHON_WARN_LEGACY_EXIT");
    if (enabled < 0) {
        return _PyStatus_ERR("PYTHON_WARN_LEGACY_EXIT must be 0 or 1");
    }
    if (enabled
        || _Py_get_xoption(&interp->config.xoptions, L"warn_legacy_exit"))
    {
        interp->cleanup.check_exit =
            _PyImport_GetModuleAttrString("_legacy_exits", "check_exit");
        if (interp->cleanup.check_exit == NULL) {
            return _PyStatus_ERR("failed to import _legacy_exits");
        }
        // Site customisation may have used some managers already.
        memset(interp->cleanup.with_cache, 0,
               sizeof(interp->cleanup.with_cache));
    }
    return _PyStatus_OK();
}

static PyStatus
init_graceful(PyInterpreterState *interp)
{
    int enabled = read_switch(&interp->config, "PYTHON_GRACEFUL");
    if (enabled < 0) {
        return _PyStatus_ERR("PYTHON_GRACEFUL must be 0 or 1");
    }
    const wchar_t *option = _Py_get_xoption(&interp->config.xoptions,
                                            L"graceful");
    if (option != NULL && wcschr(option, L'=') != NULL) {
        return _PyStatus_ERR("-X graceful takes no value; set the grace with "
                             "-X safe_interrupts=SECONDS");
    }
    if (enabled || option != NULL) {
        _PyGraceful_Configure(interp, 1);
    }
    return _PyStatus_OK();
}

PyStatus
_PyCleanup_InitModes(PyInterpreterState *interp)
{
    const PyConfig *config = &interp->config;
    int enabled = read_switch(config, "PYTHON_SAFE_INTERRUPTS");
    if (enabled < 0) {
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
    PyStatus status = init_graceful(interp);
    return _PyStatus_EXCEPTION(status) ? status : init_warnings(interp);
}
