# Turns a graph into a schedule of steps. Part of _program.pyx.

cdef enum:
    VARIES = 3  # DA and DB: the operands through which a node varies with the inputs
    MATTERS = 4  # to the derivative of an output
    SECOND_IS_DEEPER = 8

    NEIGHBOR = 8  # rows: more than most models have for one point
    NEARBY_TURNS = 1024


cdef struct Node:
    int32_t first, second  # in a leaf, `first` is an index into the array that holds its value; in a dot, its block
    int32_t uses  # by steps that are not scheduled yet
    int32_t slot  # -1 until it has one; during the survey, the lowest input that it depends on
    uint16_t depth  # 0 for a leaf
    uint8_t op, flags


# Dots that share their operands. They are scheduled together, so that they can share the list of slots too.
cdef struct Block:
    const int32_t *operands  # after their number
    int32_t start, stop  # its nodes
    int32_t ready  # how many of the operands are known to have slots
    bint is_used, matters


cdef struct Cursor:
    Step *step  # the next to be written
    int32_t *free_slots
    Py_ssize_t n_free, n_slots
    Block *blocks
    int32_t *lists
    Py_ssize_t n_listed


@cython.final
cdef class Scheduler:
    """Orders the live nodes depth first, so that few are needed at once, and reuses the slot of each that is done."""

    cdef object memory
    cdef Node *nodes
    cdef Block *blocks
    cdef const int32_t[::1] operands
    cdef int32_t[::1] free_slots, stack, lists
    cdef Py_ssize_t n_blocks, n_dots, longest_list
    cdef int32_t[:, ::1] steps
    cdef Step *first_step
    cdef Py_ssize_t[1024] code_counts  # an operation is one byte
    cdef Py_ssize_t n_nodes, n_inputs, n_outputs, n_steps, n_slots, n_stack_scalars, n_stack_lanes

    def __init__(self, graph):
        self.n_nodes = len(graph.ops)
        self.n_outputs, self.n_inputs = graph.shape
        roots = np.concatenate([graph.outputs, graph.guards]).astype(np.int32)
        if not self.n_nodes == len(graph.first) == len(graph.second) >= graph.n_inputs + graph.n_parameters:
            raise ValueError("the arrays of the graph differ in length")
        if len(roots) and not 0 <= roots.min() <= roots.max() < self.n_nodes:
            raise ValueError("an output or a guard is not a node of the graph")
        cdef uint8_t[::1] memory = np.empty((self.n_nodes + 1) * sizeof(Node), np.uint8)
        cdef uint8_t[::1] blocks = np.empty((min(self.n_nodes, len(graph.operands)) + 1) * sizeof(Block), np.uint8)
        self.memory, self.nodes, self.blocks = (memory, blocks), <Node *>&memory[0], <Block *>&blocks[0]
        self.operands, self.lists = graph.operands, np.empty(len(graph.operands) + 1, np.int32)
        self.free_slots, self.stack = np.empty((2, self.n_nodes + 1), np.int32)
        self.survey(graph.ops, graph.first, graph.second, graph.n_inputs + graph.n_parameters)
        order = self.order_of(roots)
        self.steps = np.empty((self.count_uses(roots) + len(roots) + 1, 4), np.int32)
        self.first_step = <Step *>&self.steps[0, 0]
        self.schedule(roots, order)
        self.measure_stack()

    cdef int survey(
        self, const uint8_t[::1] ops, const int32_t[::1] first, const int32_t[::1] second, Py_ssize_t n_arguments
    ) except -1:
        """Check and copy each node, and find its depth, its lowest input and the operands that vary."""
        cdef Node *nodes = self.nodes
        cdef Node *node
        cdef int32_t k, a, b, lowest, n_inputs = self.n_inputs
        cdef int op, depth, flags
        for k in range(self.n_nodes):
            op, a, b = ops[k], first[k], second[k]
            if op == OP_dot:
                self.survey_dot(k, &self.operands[a], b)
                continue
            if k >= n_arguments and op < RULE_COUNT and RULE_ARITY[op] and 0 <= a < k and 0 <= b < k:
                depth = min(max(nodes[a].depth, nodes[b].depth) + 1, UINT16_MAX)
                lowest = min(nodes[a].slot, nodes[b].slot)
                flags = RULE_PARTIALS[op] & ((nodes[a].flags & VARIES != 0) * DA | (nodes[b].flags & VARIES != 0) * DB)
                flags |= SECOND_IS_DEEPER if nodes[a].depth < nodes[b].depth else 0
            elif op == (OP_input if k < n_inputs else OP_parameter if k < n_arguments else OP_constant):
                a, b, depth = k - n_inputs if op == OP_parameter else k, 0, 0
                lowest, flags = k if op == OP_input else INT32_MAX, DA | MATTERS if op == OP_input else 0
            else:
                raise ValueError(f"node {k} of the graph is malformed")
            node = &nodes[k]
            PREFETCH(node, 1024)
            node.first, node.second, node.uses, node.slot = a, b, 0, lowest
            node.depth, node.op, node.flags = depth, op, flags
        return 0

    cdef void survey_dot(self, int32_t k, const int32_t *operands, int32_t coefficients) noexcept:
        cdef Node *node = &self.nodes[k]
        cdef const Node *operand
        cdef Py_ssize_t j
        if self.n_blocks and self.blocks[self.n_blocks - 1].operands == operands:
            node[0] = self.nodes[k - 1]
        else:
            self.blocks[self.n_blocks] = Block(operands, k, k, 0, False, False)
            node[0] = Node(self.n_blocks, 0, 0, INT32_MAX, 0, OP_row, 0)
            self.n_blocks += 1
            self.longest_list = max(self.longest_list, operands[0])
            for j in range(1, operands[0] + 1):
                operand = &self.nodes[operands[j]]
                node.depth = max(node.depth, min(operand.depth + 1, UINT16_MAX))
                node.slot = min(node.slot, operand.slot)
                node.flags |= DA if operand.flags & VARIES else 0
        node.second = self.n_nodes + coefficients
        self.blocks[node.first].stop = k + 1
        self.n_dots += 1

    cdef order_of(self, const int32_t[::1] roots):
        """Roots that start from the same input tend to share work, as the equations of one grid point do.

        But neighboring rows have neighboring nodes, so an order that tears most of them apart would miss the cache.
        """
        cdef int32_t[::1] lowest = np.empty(roots.shape[0], np.int32)
        cdef Py_ssize_t k
        for k in range(roots.shape[0]):
            lowest[k] = self.nodes[roots[k]].slot
        order, natural = np.argsort(lowest, kind="stable"), np.arange(roots.shape[0])
        turns = np.empty_like(order)
        turns[order] = natural
        n_torn = np.count_nonzero(abs(turns[NEIGHBOR:] - turns[:-NEIGHBOR]) > NEARBY_TURNS)
        return natural if 2 * n_torn > roots.shape[0] else order

    cdef Py_ssize_t count_uses(self, const int32_t[::1] roots) noexcept nogil:
        """Also marks the nodes that matter, and returns how many nodes need a step."""
        cdef Node *nodes = self.nodes
        cdef Node *node
        cdef Py_ssize_t live = 0, k
        cdef int partials
        for k in range(roots.shape[0]):
            nodes[roots[k]].uses += 1
            nodes[roots[k]].flags |= MATTERS if k < self.n_outputs else 0
        for k in range(self.n_nodes - 1, -1, -1):
            node = &nodes[k]
            PREFETCH(node, -1024)
            node.slot = -1
            live += node.uses > 0 or node.op == OP_input
            if node.op == OP_row:
                use_terms(&self.blocks[node.first], self.nodes, k)
            elif node.uses and node.depth:
                partials = RULE_PARTIALS[node.op] if node.flags & MATTERS else 0
                nodes[node.first].uses += 1
                nodes[node.second].uses += 1
                nodes[node.first].flags |= MATTERS if partials & DA else 0
                nodes[node.second].flags |= MATTERS if partials & DB else 0
        return live

    cdef void schedule(self, const int32_t[::1] roots, const Py_ssize_t[::1] order) noexcept nogil:
        cdef Cursor cursor = Cursor(self.first_step, &self.free_slots[0], 0, 0, self.blocks, &self.lists[0], 0)
        cdef Node *root
        cdef Py_ssize_t k, row
        for k in range(order.shape[0]):
            row = order[k]
            root = &self.nodes[roots[row]]
            if root.slot < 0:
                visit(&cursor, self.nodes, roots[row], &self.stack[0], self.code_counts)
            if row < self.n_outputs:
                emit(&cursor, CODE(OP_output, DA if active_operands(root) else 0), root.slot, row, 0)
            else:
                emit(&cursor, CODE(OP_guard, 0), root.slot, roots[row], 0)
            release(&cursor, root)
        # The step of an input is also where the reverse sweep writes its row, so unused inputs get one too.
        for k in range(self.n_inputs):
            if self.nodes[k].slot < 0:
                emit(&cursor, CODE(OP_input, DA), 0, k, 0)
        self.n_steps, self.n_slots = cursor.step - self.first_step, max(cursor.n_slots, 1)

    cdef void measure_stack(self) noexcept:
        cdef int op, active
        for op in range(OP_output):
            for active in range(1, 4):
                if not is_sum(op):
                    self.n_stack_scalars += self.code_counts[CODE(op, active)] * stack_scalars(op, active)
                    self.n_stack_lanes += self.code_counts[CODE(op, active)] * stack_lanes(op, active)


cdef void use_terms(Block *block, Node *nodes, int32_t k) noexcept nogil:
    """A block uses each operand once, which its first dot notes, since that is met last."""
    cdef Py_ssize_t j
    block.is_used |= nodes[k].uses > 0
    block.matters |= nodes[k].flags & MATTERS != 0
    if k == block.start and block.is_used:
        for j in range(1, block.operands[0] + 1):
            nodes[block.operands[j]].uses += 1
            nodes[block.operands[j]].flags |= MATTERS if block.matters else 0


cdef inline void visit(Cursor *cursor, Node *nodes, int32_t k, int32_t *stack, Py_ssize_t *counts) noexcept nogil:
    """Emit the step of node k, after those of the nodes that it needs, the deeper operand first."""
    cdef int32_t *top = stack
    cdef Node *node
    cdef Block *block
    cdef int32_t a, b
    cdef int code
    while True:
        node = &nodes[k]
        if node.op == OP_row:
            block = &cursor.blocks[node.first]
            while block.ready < block.operands[0] and nodes[block.operands[block.ready + 1]].slot >= 0:
                block.ready += 1
            if block.ready < block.operands[0]:
                top[0] = k
                top += 1
                k = block.operands[block.ready + 1]
                continue
            emit_block(cursor, nodes, block)
            if top == stack:
                return
            top -= 1
            k = top[0]
            continue
        a, b, code = node.first, node.second, CODE(node.op, active_operands(node))
        if node.depth:
            a, b = nodes[a].slot, nodes[b].slot
            if a < 0 or b < 0:
                top[0] = k
                top += 1
                k = node.second if a >= 0 or (b < 0 and node.flags & SECOND_IS_DEEPER) else node.first
                continue
            release(cursor, &nodes[node.first])
            release(cursor, &nodes[node.second])
            counts[code] += 1
        PREFETCH(node, 256)  # the next roots tend to need the next nodes of the same array operation
        node.slot = take_slot(cursor)
        emit(cursor, code, node.slot, a, b)
        if top == stack:
            return
        top -= 1
        k = top[0]


cdef void emit_block(Cursor *cursor, Node *nodes, const Block *block) noexcept nogil:
    cdef int32_t *slots = cursor.lists + cursor.n_listed
    cdef Node *node
    cdef Py_ssize_t k
    slots[0] = block.operands[0]
    for k in range(1, slots[0] + 1):
        node = &nodes[block.operands[k]]
        slots[k] = node.slot if active_operands(node) else ~node.slot
    for k in range(block.start, block.stop):
        node = &nodes[k]
        if node.uses:
            node.slot = take_slot(cursor)
            emit(cursor, CODE(OP_row, active_operands(node)), node.slot, cursor.n_listed, node.second)
    for k in range(1, slots[0] + 1):
        release(cursor, &nodes[block.operands[k]])
    cursor.n_listed += slots[0] + 1


cdef inline int32_t take_slot(Cursor *cursor) noexcept nogil:
    if cursor.n_free:
        cursor.n_free -= 1
        return cursor.free_slots[cursor.n_free]
    cursor.n_slots += 1
    return cursor.n_slots - 1


cdef inline int active_operands(const Node *node) noexcept nogil:
    return node.flags & VARIES if node.flags & MATTERS else 0


cdef inline void release(Cursor *cursor, Node *node) noexcept nogil:
    node.uses -= 1
    if not node.uses:
        cursor.free_slots[cursor.n_free] = node.slot
        cursor.n_free += 1


cdef inline void emit(Cursor *cursor, int code, int32_t y, int32_t a, int32_t b) noexcept nogil:
    cursor.step.code, cursor.step.y, cursor.step.a, cursor.step.b = code, y, a, b
    cursor.step += 1
