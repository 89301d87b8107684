#ifndef Py_INTERNAL_EPILOGUE_VERSION_H
#define Py_INTERNAL_EPILOGUE_VERSION_H

// The fork's own version.  The build tools read it from here too.
#define EPILOGUE_VERSION "1.2"

#endif /* !Py_INTERNAL_EPILOGUE_VERSION_H */
