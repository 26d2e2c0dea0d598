"""The loops of a walk that run once for each item of a container."""


def without_atoms(values, frozenset atoms not None):
    """Each tuple is replaced by its items."""
    cdef list found = []
    cdef list waiting = [values]
    cdef type last_atom = None
    while waiting:
        for value in waiting.pop():
            if type(value) is tuple:
                if not holds_only_numbers(<tuple>value):
                    waiting.append(value)
            elif type(value) is last_atom:
                continue
            elif type(value) in atoms:
                last_atom = type(value)
            else:
                found.append(value)
    return found


def unseen_by_type(list values not None, dict seen not None):
    cdef dict groups = {}
    for value in values:
        address = <size_t><void *>value
        if address not in seen:
            seen[address] = value
            groups.setdefault(type(value), []).append(value)
    return groups


cdef inline bint holds_only_numbers(tuple items) noexcept:
    for item in items:
        if type(item) is not float and type(item) is not int:
            return False
    return True


def are_same(first, second):
    if len(first) != len(second):
        return False
    others = iter(second)
    for item in first:
        if item is not next(others, others):
            return False
    return True
