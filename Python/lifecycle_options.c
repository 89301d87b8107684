/* Read the options that switch the modes on.  PyConfig cannot grow (see
   pycore_cleanup_state.h), so they are read here. */

#include "Python.h"
#include "pycore_epilogue.h"
#include "pycore_graceful.h"
#include "pycore_hold_rule.h"
#include "pycore_import.h"      // _PyImport_GetModuleAttrString()
#include "pycore_initconfig.h"  // _Py_get_xoption()

// Return -1 if `string`, which is stolen and may be NULL, is not a number.
static double
parse_seconds(PyObject *string)
{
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

// Read -X NAME=SECONDS, or else the variable, into `seconds`.  Return -1 if
// what is given is not a limit.
static int
read_seconds(const PyConfig *config, const wchar_t *name, const char *variable,
             double *seconds)
{
    const wchar_t *option = _Py_get_xoption(&config->xoptions, name);
    const char *value = _Py_GetEnv(config->use_environment, variable);
    if (option != NULL) {
        const wchar_t *equals = wcschr(option, L'=');
        *seconds = equals == NULL ? -1 : parse_seconds(
            PyUnicode_FromWideChar(equals + 1, -1));
    }
    else if (value != NULL) {
        *seconds = parse_seconds(PyUnicode_DecodeFSDefault(value));
    }
    return *seconds >= 0 ? 0 : -1;
}

static PyStatus
init_limits(PyInterpreterState *interp)
{
    const PyConfig *config = &interp->config;
    _PyCleanupInterpState *state = &interp->cleanup;
    if (read_seconds(config, L"grace", "PYTHON_GRACE",
                     &state->default_grace) < 0)
    {
        return _PyStatus_ERR("-X grace=SECONDS and PYTHON_GRACE take a "
                             "non-negative number of seconds, or inf");
    }
    if (read_seconds(config, L"settle", "PYTHON_SETTLE", &state->settle) < 0
        || isinf(state->settle))
    {
        return _PyStatus_ERR("-X settle=SECONDS and PYTHON_SETTLE take a "
                             "finite, non-negative number of seconds");
    }
    state->grace = state->default_grace;
    const wchar_t *option = _Py_get_xoption(&config->xoptions,
                                            L"safe_interrupts");
    const wchar_t *equals = option == NULL ? NULL : wcschr(option, L'=');
    if (equals != NULL) {
        double grace = parse_seconds(PyUnicode_FromWideChar(equals + 1, -1));
        if (!(grace >= 0)) {
            return _PyStatus_ERR("-X safe_interrupts=SECONDS: the grace period "
                                 "must be a non-negative number, or inf");
        }
        if (_Py_get_xoption(&config->xoptions, L"grace") == NULL) {
            state->grace = grace;
        }
    }
    return _PyStatus_OK();
}

PyStatus
_PyCleanup_InitModes(PyInterpreterState *interp)
{
    const PyConfig *config = &interp->config;
    int is_safe = read_switch(config, "PYTHON_SAFE_INTERRUPTS");
    if (is_safe < 0) {
        return _PyStatus_ERR("PYTHON_SAFE_INTERRUPTS must be 0 or 1");
    }
    int is_graceful = read_switch(config, "PYTHON_GRACEFUL");
    if (is_graceful < 0) {
        return _PyStatus_ERR("PYTHON_GRACEFUL must be 0 or 1");
    }
    const wchar_t *option = _Py_get_xoption(&config->xoptions, L"graceful");
    if (option != NULL && wcschr(option, L'=') != NULL) {
        return _PyStatus_ERR("-X graceful takes no value; set the grace with "
                             "-X grace=SECONDS");
    }
    PyStatus status = init_limits(interp);
    if (_PyStatus_EXCEPTION(status)) {
        return status;
    }
    is_graceful |= option != NULL;
    is_safe |= _Py_get_xoption(&config->xoptions, L"safe_interrupts") != NULL;
    if (_PyHold_Configure(interp, is_safe, interp->cleanup.grace,
                          _PyHold_DEFAULT_PATIENCE) < 0
        || _PyGraceful_Configure(interp, is_graceful) < 0)
    {
        return _PyStatus_ERR("failed to import the modules of a mode");
    }
    return _PyStatus_OK();
}

PyStatus
_PyCleanup_Start(PyInterpreterState *interp)
{
    // A host that embeds Python without signal handlers keeps its signals.
    if (_PyGraceful_IsEnabled(interp) && _Py_IsMainInterpreter(interp)
        && interp->config.install_signal_handlers)
    {
        _PyGraceful_CatchSignals(1);
    }
    return init_warnings(interp);
}
