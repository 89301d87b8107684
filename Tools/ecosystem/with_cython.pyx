cdef class Manager:
    cdef public object seen

    def __enter__(self):
        return self

    def __exit__(self, kind, value, traceback):
        self.seen = value
        return True


def raise_inside(manager, error):
    with manager:
        raise error
