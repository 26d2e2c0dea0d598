# The compiled half of a trace, through which every operation on a traced value goes.


cdef class Context:
    """The compiled part of ``Trace``."""

    def __init__(self, engine, bint intercepting, array_type=None):
        self.engine, self.intercepting, self.array_type, self.running = engine, intercepting, array_type, True
        self.tape = engine if type(engine) is Recording else None

    def stop(self):
        self.running = False
        self.tape = self.engine = self.memo = self.templates = None

    def call(self, function, args, kwargs):
        """Do ``function(*args, **kwargs)`` on traced values."""
        if self.gives_shells:
            return self.in_shells(self.lower(function, args, kwargs))
        if self.templates is None:
            return self.lower(function, args, kwargs)
        return self.templates.call(self, function, args, kwargs)

    def note_inspection(self):
        """The call that is being lowered does more than add nodes by its form, so no memo or template may stand for it."""
        if self.tape is not None:
            self.tape.inspections += 1

    def outcomes(self, conditions):
        """Guard some boolean cells, and give their values. That is no inspection, since what is reused checks its guards."""
        cdef Py_ssize_t inspections = 0 if self.tape is None else self.tape.inspections
        self.engine.guard(conditions)
        values = self.engine.values(conditions)
        if self.tape is not None:
            self.tape.inspections = inspections
        return values.astype(bool)

    def operand(self, value):
        if self.on_steps is not None:
            self.on_steps(1)
        if isinstance(value, ArrayCore) and (<ArrayCore>value).context is self and self.running:
            return value
        if type(value) is TracerScalar and (<TracerScalar>value).boxed is None and (<TracerScalar>value).context is self:
            if self.tape is not None:
                return self.array_type(self, cell_array((<TracerScalar>value).node), <str>(<TracerScalar>value).code)
        return self.other_operand(value)

    def lift(self, value, kind=None):
        if self.tape is not None and type(value) in (float, float64) and is_plain_real(value):
            array = self.array_type(self, cell_array(self.tape.push_constant(value)), "f")
        elif not isinstance(array := self.operand(value), ArrayCore):
            array = self.constants(array)
        return array if kind is None or kind == array.kind else self.as_kind(array, kind)

    def array(self, cells, kind="f"):
        if type(cells) is not np.ndarray:
            cells = np.array(cells, pair_dtype(self.engine.cell_dtype) if kind == "c" else self.engine.cell_dtype)
        return self.array_type(self, cells, kind)

    def scalar(self, cell, str kind, bint builtin=False):
        """The scalar for a cell, which is a 0-d array if it is complex. A real constant is a plain number."""
        if kind != "c" and self.tape is not None and self.tape.nodes.certainties[self.tape.node(cell)] != CONSTANT:
            return new_scalar(self, cell, None, kind[0], builtin)
        if kind != "c" and self.engine.certainty(cell) == CONSTANT:
            return (BUILTIN_TYPES if builtin else NUMPY_TYPES)[kind](self.engine.value(cell))
        return new_scalar(self, -1, cell, kind[0], builtin)

    def float_cells(self, items):
        """The cells of a sequence of floats, some of them traced. None for any other sequence."""
        cdef bint any_float = False
        for item in items:
            if type(item) is TracerScalar:
                if (<TracerScalar>item).context is not self or (<TracerScalar>item).code != "f":
                    return None
            elif not is_plain_real(item):
                return None
            any_float |= not PyLong_CheckExact(item)
        if not any_float:
            return None
        cells = np.empty(len(items), self.engine.cell_dtype)
        cells[:] = [cell_of(self, item) for item in items]
        return cells


cdef inline TracerScalar new_scalar(Context context, int32_t node, boxed, Py_UCS4 code, bint builtin):
    cdef TracerScalar scalar = TracerScalar.__new__(TracerScalar)
    scalar.context, scalar.node, scalar.boxed, scalar.code, scalar.builtin = context, node, boxed, code, builtin
    return scalar


cdef inline bint is_plain_real(value) noexcept:
    # A NaN takes the slow path, where it is checked for being a buffer's poison.
    return PyLong_CheckExact(value) or (PyFloat_Check(value) and PyFloat_AS_DOUBLE(value) == PyFloat_AS_DOUBLE(value))


cdef inline bint is_real_in(Context context, value) noexcept:
    if type(value) is TracerScalar:
        return (<TracerScalar>value).context is context and (<TracerScalar>value).code != "c"
    return is_plain_real(value)


cdef inline bint is_float(value) noexcept:
    return (<TracerScalar>value).code == "f" if type(value) is TracerScalar else PyFloat_Check(value)


cdef inline bint is_builtin(value) noexcept:
    if type(value) is TracerScalar:
        return (<TracerScalar>value).builtin
    return type(value) is float or type(value) is int or type(value) is bool


cdef inline int32_t node_of(Context context, value) except -1:
    return (<TracerScalar>value).node if type(value) is TracerScalar else context.tape.push_constant(value)


cdef cell_of(Context context, value):
    return value.cell if type(value) is TracerScalar else context.engine.constant(float(value))


cdef inline Py_UCS4 result_code(int op) noexcept:
    return "b" if OP_less <= op <= OP_not_equal else "f"


cdef inline bint may_raise(Context context, int op) noexcept:
    return context.watching and RULE_PARTIALS[op] & (DAA | DBB)


cdef object scalar_operation(int op, left, right):
    """``op`` on two real scalars of which one is traced and one is a float. None for other operands."""
    cdef Context context
    if type(left) is TracerScalar:
        context = (<TracerScalar>left).context
    elif type(right) is TracerScalar:
        context = (<TracerScalar>right).context
    else:
        return None
    if not (is_real_in(context, left) and is_real_in(context, right) and (is_float(left) or is_float(right))):
        return None
    if may_raise(context, op):
        return None
    cdef Py_UCS4 code = result_code(op)
    cdef bint builtin = is_builtin(left) and is_builtin(right)
    cdef int32_t node
    if context.tape is None:
        if not context.running:
            return None
        return context.scalar(context.engine.apply_one(op, cell_of(context, left), cell_of(context, right)), code, builtin)
    node = context.tape.push(op, node_of(context, left), node_of(context, right))
    if context.tape.nodes.certainties[node] == CONSTANT:
        return context.scalar(node, code, builtin)
    return new_scalar(context, node, None, code, builtin)


cdef inline bint is_c_ordered(cnp.ndarray array) noexcept:
    if array is None:
        return False
    cdef Py_ssize_t outer = 0, stride
    for axis in range(cnp.PyArray_NDIM(array)):
        stride = abs(cnp.PyArray_STRIDE(array, axis))
        if stride and cnp.PyArray_DIM(array, axis) > 1:
            if 0 < outer < stride:
                return False
            outer = stride
    return True


cdef inline cnp.ndarray cell_array(int32_t node):
    cdef cnp.ndarray cell = cnp.PyArray_EMPTY(0, NULL, cnp.NPY_INT32, False)
    (<int32_t *>cnp.PyArray_DATA(cell))[0] = node
    return cell


cdef operand_cells(Context context, value):
    if isinstance(value, ArrayCore):
        is_float_array = (<ArrayCore>value).context is context and (<ArrayCore>value).code == "f"
        return (<ArrayCore>value).cells if is_float_array and is_c_ordered((<ArrayCore>value).cells) else None
    if is_real_in(context, value):
        return cell_array(node_of(context, value))
    if type(value) is np.ndarray and value.dtype == float64 and is_c_ordered(value):
        return None if context.has_adopted and may_hold_poison(value) else context.tape.constants(value)
    return None


cdef bint may_hold_poison(cnp.ndarray numbers) except -1:
    base = (<object>numbers).base
    if base is not None and not (type(base) is np.ndarray and base.dtype == float64):
        return True  # the poison of another type need not be a NaN in this one
    numbers = cnp.PyArray_FROM_OTF(numbers, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    cdef const double *values = <double *>cnp.PyArray_DATA(numbers)
    cdef bint has_nan = False
    for k in range(cnp.PyArray_SIZE(numbers)):
        has_nan |= values[k] != values[k]
    return has_nan


cdef object array_operation(int op, left, right):
    """``op`` on a tape's float array and a real operand. None for other operands."""
    model = left if isinstance(left, ArrayCore) else right
    if not isinstance(model, ArrayCore):
        return None
    cdef Context context = (<ArrayCore>model).context
    if context.tape is None or may_raise(context, op) or not cnp.PyArray_NDIM((<ArrayCore>model).cells):
        return None
    first = operand_cells(context, left)
    second = first if first is None or right is left else operand_cells(context, right)
    if second is None:
        return None
    return type(model)(context, context.tape.apply_to(op, first, second), <str>result_code(op))


cdef object quick_operation(int op, left, right):
    result = scalar_operation(op, left, right)
    return array_operation(op, left, right) if result is None else result


cdef binary(Traced self, int op, name, left, right):
    result = quick_operation(op, left, right) if op else None
    if result is not None:
        return result
    other = right if left is self else left
    if other is right and cnp.PyArray_Check(other) and type(other) is not np.ndarray:
        result = self.context.foreign.reflected(name, self, other)
        if result is not NotImplemented:
            return result
    if other is left and op == OP_multiply and isinstance(other, np.matrix) and self.ndim:
        return np.dot(other, np.atleast_2d(self))  # without the hooks, a matrix leaves its product to us
    if not isinstance(other, OPERANDS):
        if getattr(other, "__array_ufunc__", True) is None:
            return NotImplemented
        if not (hasattr(other, "__array__") or (name == "matmul" and hasattr(other, "tocsr"))):
            return NotImplemented
    if not (is_builtin(left) and is_builtin(right)):
        return self.context.call(getattr(np, name), (left, right), {})
    # Python adds booleans as integers, where NumPy takes their `or`.
    if type(self) is TracerScalar and self.kind == "b" and op:
        left, right = (np.intp(1) * left, right)
    return as_builtin(self.context.call(RAISING_OPERATORS.get(name) or getattr(np, name), (left, right), {}))


cdef unary(Traced self, int op, ufunc):
    result = quick_operation(op, self, self)
    return result if result is not None else self.context.call(ufunc, (self,), {})


cdef bint quick_in_place(ArrayCore array, int op, other) except -1:
    """False, with the array as it was, for operands that need a lowering."""
    cdef ArrayCore result = array_operation(op, array, other) if cnp.PyArray_ISWRITEABLE(array.cells) else None
    if result is None or not cnp.PyArray_SAMESHAPE(result.cells, array.cells):
        return False
    cnp.PyArray_CopyInto(array.cells, result.cells)
    return True


cdef in_place(Traced self, int op, name, other):
    if type(self) is TracerScalar:
        return binary(self, op, name, self, other)
    if op and isinstance(self, ArrayCore) and quick_in_place(<ArrayCore>self, op, other):
        return self
    return self.context.call(getattr(np, name), (self, other), {"out": self})
